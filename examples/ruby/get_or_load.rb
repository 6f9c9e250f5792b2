# frozen_string_literal: true

require "timeout"

# The cached value, or else what the block gives, stored with MEMOSET's options. Nil if a rule's origin has none.
# While another caller's failure is fresh, raises Redis::CommandError "LOADFAILED ..." instead of loading.
def get_or_load(client, key, *options, patience: 30)
  deadline = Time.now + patience
  while Time.now < deadline
    # Short waits stay below the client's own timeout.
    status, value, token = client.call("MEMOGET", key, "WAIT", "500ms")
    next if status == "busy"
    return value unless token

    begin
      fresh = yield
    rescue StandardError => e
      client.call("LEASEABORT", key, token, "ERROR", e.message)
      return value if status == "stale"

      raise
    end
    client.call("MEMOSET", key, token, fresh, *options)
    return fresh
  end
  raise Timeout::Error, "another caller is still loading #{key}"
end

# frozen_string_literal: true

# One load per miss with redis-rb. Copy this file.

require "redis"
require "timeout"

# A loader's result, with tags that only the loader knows.
Loaded = Struct.new(:value, :tags)

# The cached string, or else what the block gives, stored with MEMOSET's options. Nil is not stored.
#
# Trouble with the cache is only logged. Raises what the block raises, Redis::CommandError for a wrong option or as
# "LOADFAILED ..." if another caller's load has just failed, and Timeout::Error if one is still loading after
# `patience` seconds.
def get_or_load(client, key, *options, patience: 30)
  get_or_load_many(client, [key], ->(_) { options }, patience: patience) { { key => yield } }[key]
end

# The same for many keys, as a Hash. The block maps the keys that it is given to values, and `options` gives each
# key's own.
def get_or_load_many(client, keys, options = ->(_) { [] }, patience: 30, &load)
  values = {}
  LarderCall.open(client, patience) do |call|
    until (pending = (keys.uniq - values.keys).first(LarderCall::MOST_KEYS_PER_COMMAND)).empty?
      values.update(call.read_keys(pending, options, &load))
      call.wait_for(pending.first) if pending.none? { |key| values.key?(key) }
    end
  end
  values.slice(*keys)
end

# The [time, string] records of a range of Unix seconds, such as from...to. The block is given the bounds of each part
# that is not cached, which is then stored with BUCKETSET's options.
def get_or_load_range(client, series, range, width, *options, zone: nil, patience: 30, &load)
  records = []
  pending = [[range.begin, range.end]]
  LarderCall.open(client, patience) do |call|
    while (bounds = pending.shift)
      found, busy = call.read_range(series, bounds, [width, *(["ZONE", zone] if zone)], options, &load)
      records.concat(found)
      call.wait_for(series) if pending.concat(busy).any?
    end
  end
  records.select { |time, _| time >= range.begin && time < range.end }.sort_by.with_index { |(time, _), at| [time, at] }
end

# Ends every value with one of the tags. It tries for `patience` seconds, in which a sidecar can restart.
def invalidate(client, *tags, patience: 10)
  deadline ||= LarderCall.now + patience
  client.call("INVALIDATE", *tags)
rescue *LarderCall::ERRORS => e
  raise if e.message.match?(LarderCall::CALLERS_ERROR) || LarderCall.now > deadline

  sleep 0.1
  retry
end

# The steps of one call of the methods above.
class LarderCall
  # How long the other callers wait if this process dies while it loads. A thread renews the lease until then.
  LEASE_SECONDS = 5
  MOST_KEYS_PER_COMMAND = 10_000
  ERRORS = [Redis::BaseError, SystemCallError, IOError].freeze
  # Any other error is trouble with the cache, and the loader runs without it.
  CALLERS_ERROR =
    /\A(ERR (invalid |syntax error|unknown command|wrong number)|LOADFAILED|NOAUTH|WRONGPASS|NOPERM|DENIED)/

  def self.now = Process.clock_gettime(Process::CLOCK_MONOTONIC)

  def self.open(client, patience)
    yield call = new(client, patience)
  ensure
    call&.close
  end

  def initialize(client, patience)
    @client = client
    @deadline = LarderCall.now + patience
  end

  # From now on reads wait, on a connection of their own: other threads need the client meanwhile.
  def wait_for(name)
    raise Timeout::Error, "another caller is still loading #{name}" if LarderCall.now > @deadline

    @waiting ||= @client.dup
  end

  def close = @waiting&.close

  # The values of those keys that no other caller is loading.
  def read_keys(keys, options, &load)
    values = {}
    tokens = {}
    failure = nil
    keys.zip(ask("MEMOMGET", keys.size, *keys) || keys.map { ["miss"] }) do |key, (status, value, token)|
      values[key] = value if %w[hit stale absent].include?(status)
      if token || status == "miss" || (status == "failed" && value.start_with?("WRONGTYPE"))
        tokens[key] = token
      elsif status == "failed"
        failure = value
      end
    end
    begin
      values.update(load_keys(tokens, options, &load)) if tokens.any?
    rescue StandardError => e
      raise unless (tokens.keys - values.keys).empty?

      warn "serving stale values, since their refresh failed: #{e}"
    end
    failure ? raise(Redis::CommandError, "LOADFAILED #{failure}") : values
  end

  # The records, and the bounds of the parts that other callers are loading.
  def read_range(series, bounds, grid, options)
    reply = ask("BUCKETGET", series, *bounds, *grid)
    return [yield(*bounds).select { |time, _| time < bounds.last }, []] unless reply

    records = reply[1].map { |time, payload| [time.include?(".") ? Float(time) : Integer(time), payload] }
    mine, busy = reply[2].partition(&:last)
    hold(mine.map { |gap| [series, gap.last] }) do
      mine.map do |start, finish, token|
        found = yield(start, finish).select { |time, _| time != finish }
        records.concat(found)
        words = found.flat_map { |time, payload| [time, string(payload)] }
        ["BUCKETSET", series, start, finish, grid.first, token, *grid.drop(1), *options, "RECORDS", *words]
      end
    end
    [records, busy.map { |gap| gap.first(2) }]
  end

  private

  # Nil if the cache cannot answer. A short wait stays below the client's own timeout.
  def ask(*words)
    (@waiting || @client).call(*words, "WAIT", @waiting ? "500ms" : "0", "LEASE", "#{LEASE_SECONDS}s")
  rescue *ERRORS => e
    tolerate(e)
  end

  def load_keys(tokens, options)
    values = {}
    hold(tokens.compact.to_a) do
      fresh = yield(tokens.keys)
      tokens.filter_map do |key, token|
        value, tags = fresh[key].is_a?(Loaded) ? fresh[key].to_a : [fresh[key]]
        values[key] = value.nil? ? nil : string(value)
        next unless token
        next ["LEASEABORT", key, token, "ABSENT"] if value.nil?

        ["MEMOSET", key, token, value, *options.call(key), *Array(tags).flat_map { |tag| ["TAG", tag] }]
      end
    end
    values
  end

  # Renews the leases while the block runs, and then sends the stores that it gives. If that fails, gives them back.
  def hold(leases, &load)
    renewing = Thread.new { renew(leases) } if leases.any?
    begin
      stores = load.call
    rescue StandardError
      # Every waiter sees this text, and an exception's own may hold a secret. An interruption is not a failure.
      reason = ["ERROR", "the loader failed"]
      raise
    end
    stored = send_all(@client, stores)
  ensure
    renewing&.kill
    send_all(@client, leases.map { |lease| ["LEASEABORT", *lease, *reason] }) unless stored
  end

  # On a connection of its own, since the loader may be using the caller's.
  def renew(leases)
    own = nil
    loop do
      sleep LEASE_SECONDS / 3.0
      send_all(own ||= @client.dup, leases.map { |lease| ["LEASERENEW", *lease] })
    end
  ensure
    own&.close
  end

  # Whether every command ran without an error.
  def send_all(client, commands)
    client.pipelined { |pipeline| commands.each { |command| pipeline.call(*command) } } if commands.any?
    true
  rescue *ERRORS => e
    tolerate(e)
  end

  def tolerate(error)
    error.message.match?(CALLERS_ERROR) ? raise(error) : warn("doing without the cache: #{error}")
  end

  # redis-rb would store anything else as its `to_s`, so that a hit would differ from a miss.
  def string(value)
    value.is_a?(String) ? value : raise(TypeError, "only a String can be cached, not a #{value.class}")
  end
end

# frozen_string_literal: true

# Calls the Ruby helper as ../helpers.py directs.

require_relative "../../../examples/ruby/get_or_load"

port, _protocol, callers, *keys = ARGV
$stdout.sync = true
say = ->(*words) { $stdout.write("#{words.join(' ')}\n") }

load = lambda do |wanted|
  say.call("load", *wanted)
  verb, *words = $stdin.gets.split
  raise IOError, words.first if verb == "fail"

  wanted.zip(words).to_h.reject { |_, word| word == "-" }.transform_values do |word|
    Loaded.new([word[1..]].pack("H*"), ["row"])
  end
end
options = ->(key) { ["EX", Integer(ENV.fetch("TTL")), "TAG", "tag:#{key}"] }

call = lambda do |redis|
  values = if keys.size == 1
             { keys[0] => get_or_load(redis, keys[0], *options.call(keys[0])) { load.call(keys)[keys[0]] } }
           else
             get_or_load_many(redis, keys, options, &load)
           end
  say.call("got", *keys.map { |key| values.fetch(key) ? "x#{values[key].unpack1('H*')}" : "-" })
rescue StandardError => e
  say.call("error", e.message)
rescue SignalException
  say.call("cancelled")
end

# The threads share one client, which is the harder case.
client = Redis.new(host: "127.0.0.1", port: Integer(port)).tap(&:ping)
say.call("connected")
verb, *words = $stdin.gets.split
if verb == "invalidate"
  invalidate(client, *words)
  exit say.call("invalidated").positive?
elsif verb == "range"
  from, to = words.map { |word| Integer(word) }
  records = get_or_load_range(client, keys[0], from...to, "1m") do |start, finish|
    say.call("load", start, finish)
    start.step(finish, 30).map { |time| [time, "at#{time}"] }.reverse
  end
  exit say.call("records", *records.map { |record| record.join("=") }).positive?
end
threads = Array.new(Integer(callers) - 1) { Thread.new(client, &call) }
call.call(client)
threads.each(&:join)

# frozen_string_literal: true

# The four patterns with redis-rb: ruby tour.rb [PORT]

require "redis"
require_relative "get_or_load"

client = Redis.new(host: "127.0.0.1", port: Integer(ARGV.fetch(0, 6380)))
client.call("INVALIDATE", "tour") # Forgets an earlier run.

# If-modified-since: the value travels only when it is newer than the client's copy.
client.call("MTSET", "tour:page", "hello", "*", "EX", 60)
status, value, mtime = client.call("MTGET", "tour:page", 0, "WITHMTIME")
puts "page: #{status} #{value}"
puts "page: #{client.call('MTGET', 'tour:page', mtime, 'WITHMTIME').first}"

# One load per miss, and again after its group is invalidated.
likes = lambda do
  get_or_load(client, "tour:likes", "EX", 60, "TAG", "tour", "TAG", "user:42") do
    puts "counting likes"
    "7"
  end
end
2.times { puts "likes: #{likes.call}" }
client.call("INVALIDATE", "user:42")
puts "likes: #{likes.call}"

# When a loader fails, a stale value stands in. Without one, the caller gets the error.
failing = -> { raise IOError, "the database is down" }
client.call("MEMOSET", "tour:news", "*", "old news", "PX", 1, "STALE", "1m")
sleep 0.01
puts "news: #{get_or_load(client, 'tour:news', &failing)}"
begin
  get_or_load(client, "tour:weather", &failing)
rescue IOError, Redis::CommandError => e
  puts "weather: #{e.message}"
end

# Time ranges: load the gaps that come with a token, and ask again.
%w[2024-01-03 2024-01-05].each do |to|
  until (reply = client.call("BUCKETGET", "tour:sales", "2024-01-01", to, "1d", "WAIT", "500ms")).first == "hit"
    reply[2].each do |start, finish, token|
      next unless token

      puts "loading sales from #{start} to #{finish}"
      records = (start...finish).step(86_400).flat_map { |day| [day, "a sale"] }
      client.call("BUCKETSET", "tour:sales", start, finish, "1d", token, "TAG", "tour", "RECORDS", *records)
    end
  end
  puts "sales: #{reply[1].size}"
end

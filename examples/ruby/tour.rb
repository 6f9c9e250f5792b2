# frozen_string_literal: true

# The four patterns with redis-rb: ruby tour.rb [PORT]

require "redis"
require_relative "get_or_load"

client = Redis.new(host: "127.0.0.1", port: Integer(ARGV.fetch(0, 6380)))
invalidate(client, "tour") # Forgets an earlier run.

# If-modified-since: the value travels only when it is newer than the client's copy.
client.call("MTSET", "tour:page", "hello", "*", "EX", 60)
status, value, mtime = client.call("MTGET", "tour:page", 0, "WITHMTIME")
puts "page: #{status} #{value}"
puts "page: #{client.call('MTGET', 'tour:page', mtime, 'WITHMTIME').first}"

# One load per miss, and again after its group is invalidated.
likes = lambda do
  get_or_load(client, "tour:likes", "EX", 60, "TAG", "tour") do
    puts "counting likes"
    Loaded.new("7", ["user:42"])
  end
end
2.times { puts "likes: #{likes.call}" }
invalidate(client, "user:42")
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

# Time ranges: only the days that are not cached are loaded.
new_year = Time.utc(2024).to_i
[2, 4].each do |days|
  range = new_year...new_year + days * 86_400
  sales = get_or_load_range(client, "tour:sales", range, "1d", "TAG", "tour") do |start, finish|
    puts "loading sales from #{start} to #{finish}"
    (start...finish).step(86_400).map { |day| [day, "a sale"] }
  end
  puts "sales: #{sales.size}"
end

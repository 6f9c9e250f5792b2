-- RATELIMIT key limit seconds: 1 for the first `limit` calls in each window, and 0 for the rest.
local limit, seconds = tonumber(ARGV[1]), string.match(ARGV[2] or '', '^[1-9]%d*$')
if not (limit and seconds) then
  return redis.error_reply('ERR the arguments are a key, a limit and whole seconds')
end
local calls = redis.call('INCR', KEYS[1])
if calls == 1 then
  redis.call('EXPIRE', KEYS[1], seconds)
end
return calls <= limit and 1 or 0

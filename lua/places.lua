-- A rule's max-loads: each load holds a place, and each proxy's longest waiter for one has a turn in a queue.
-- KEYS   places (each with its end; also the channel that names whose turn it is), turns (each with the time since which
--        it waits), details (a place's count of leases; the time at which a turn is dropped unless it is asked for again)
-- ARGV   change is one of:
--          'take'     a place for `length`. count is for how long the caller has waited, or '' if it will not
--          'assign'   gives the place or turn `name` to the load `heir`, with `count` leases. With none it is freed
--          'release'  `count` of the place's leases have ended
--          'renew'    one of them now lasts for `length`
-- Reply  for 'take': 0 if it was taken, and otherwise the milliseconds after which to ask again
local places, turns, details = unpack(KEYS)

local function drop(set, name)
  redis.call('ZREM', set, name)
  redis.call('HDEL', details, name)
end

local function first_turn()
  local name = redis.call('ZRANGE', turns, 0, 0)[1]
  if name and (redis.call('HGET', details, name) or 0) + 0 < now_millis() then
    drop(turns, name)
    return first_turn()
  end
  return name
end

local function keep_for(length)
  for _, key in ipairs(KEYS) do
    if redis.call('PTTL', key) < length + 0 then
      redis.call('PEXPIRE', key, length)
    end
  end
end

local function hold(name, length, leases)
  redis.call('ZADD', places, whole(now_millis() + length), name)
  redis.call('HSET', details, name, leases)
  keep_for(length)
end

local function take(name, limit, length, waited)
  local TURN_LIFE = 2500
  for _, ended in ipairs(redis.call('ZRANGEBYSCORE', places, '-inf', whole(now_millis()))) do
    drop(places, ended)
  end
  if waited ~= '' then
    redis.call('ZADD', turns, 'NX', whole(now_millis() - waited), name)
    redis.call('HSET', details, name, whole(now_millis() + TURN_LIFE))
    keep_for(TURN_LIFE)
  end
  if redis.call('ZCARD', places) < limit and (first_turn() or name) == name then
    redis.call('ZREM', turns, name)
    hold(name, length, 1)
    return 0
  end
  local soonest = redis.call('ZRANGE', places, 0, 0, 'WITHSCORES')[2]
  return math.min(soonest and soonest - now_millis() or 900, 900)
end

local function run(change, name, limit, length, count, heir)
  local reply = 0
  if change == 'take' then
    reply = take(name, limit + 0, length, count)
  elseif change == 'assign' then
    redis.call('ZREM', turns, name)
    drop(places, name)
    if count ~= '0' then
      hold(heir, length, count)
    end
  elseif not redis.call('ZSCORE', places, name) then
    return reply
  elseif change == 'renew' then
    -- Another of its leases may last longer.
    redis.call('ZADD', places, redis.call('HGET', details, name) == '1' and 'XX' or 'GT', whole(now_millis() + length), name)
    keep_for(length)
  elseif redis.call('HINCRBY', details, name, -count) <= 0 then
    drop(places, name)
  end
  local next_turn = reply == 0 and redis.call('ZCARD', places) < limit + 0 and first_turn()
  if next_turn then
    redis.pcall('PUBLISH', places, next_turn)
  end
  return reply
end

return run(unpack(ARGV))

-- Writes a value to KEYS[1], voids the tokens that are out, and wakes the waiters.
-- KEYS[2..4] are the key's note, lease and fence. The first write is one that a full Redis refuses,
-- because it lets a script finish once that has written anything.
local clock = require("lib.clock")
local whole = require("lib.whole")

-- `new` has value, ttl and stale (milliseconds; 0: none), tags, epoch and birth, and may have given,
-- mtime, digest and validators.
return function(new)
  local key, note, ttl = KEYS[1], KEYS[2], new.ttl + 0
  local plain = new.tags == '' and new.stale == '0'
  if plain then
    redis.call('SET', key, new.value)
  else
    if redis.call('EXISTS', key) == 1 and redis.pcall('HGET', key, 'larder') ~= '1' then
      redis.call('UNLINK', key)
    end
    redis.call('HSET', key, 'larder', '1', 'value', new.value, 'given', new.given or '', 'mtime', new.mtime or '',
      'fresh', ttl > 0 and whole(clock.millis() + ttl) or '0', 'tags', new.tags, 'epoch', new.epoch,
      'birth', new.birth, 'id', ARGV[1], 'key', key, 'validators', new.validators or '')
    redis.call('PERSIST', key)
  end
  if ttl > 0 then
    redis.call('PEXPIRE', key, whole(ttl + new.stale))
  end
  if plain and new.mtime then
    local record = '1 m ' .. new.given .. ' ' .. new.mtime .. ' ' .. new.digest
    redis.call('SET', note, record, 'PX', ttl > 0 and new.ttl or '2592000000')
    redis.call('DEL', KEYS[4])
  else
    redis.call('DEL', note, KEYS[4])
  end
  if redis.call('EXISTS', KEYS[3]) == 1 then
    redis.pcall('PUBLISH', KEYS[3], '')
  end
end

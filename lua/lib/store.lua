-- Writes a value to KEYS[1], voids the tokens that are out, and wakes the waiters.
-- KEYS[2..4] are the key's note, lease and fence. The first write is one that a full Redis refuses,
-- because it lets a script finish once that has written anything.
local clock = require("lib.clock")
local companions = require("lib.companions")
local whole = require("lib.whole")

-- `new` has value, ttl and stale (milliseconds; 0: none), tags, epoch and birth, and may have given,
-- mtime, digest and validators.
return function(new)
  local key, note, ttl = KEYS[1], KEYS[2], new.ttl + 0
  local plain = new.tags == '' and new.stale == '0'
  if plain and ttl > 0 then
    redis.call('SET', key, new.value, 'PX', new.ttl)
  elseif plain then
    redis.call('SET', key, new.value)
  else
    if redis.call('EXISTS', key) == 1 and redis.pcall('HGET', key, 'larder') ~= '1' then
      redis.call('UNLINK', key)
    end
    redis.call('HSET', key, 'larder', '1', 'value', new.value, 'given', new.given or '', 'mtime', new.mtime or '',
      'fresh', ttl > 0 and whole(clock.millis() + ttl) or '0', 'tags', new.tags, 'epoch', new.epoch,
      'birth', new.birth, 'id', ARGV[1], 'key', key, 'validators', new.validators or '')
    if ttl > 0 then
      redis.call('PEXPIRE', key, whole(ttl + new.stale))
    else
      redis.call('PERSIST', key)
    end
  end
  if plain and new.mtime then
    local record = '1 m ' .. new.given .. ' ' .. new.mtime .. ' ' .. new.digest
    redis.call('SET', note, record, 'PX', ttl > 0 and new.ttl or '2592000000')
  elseif companions.note then
    redis.call('DEL', note)
  end
  if companions.fence then
    redis.call('DEL', KEYS[4])
  end
  if companions.lease then
    redis.pcall('PUBLISH', KEYS[3], plain and 'string' or '')
  end
end

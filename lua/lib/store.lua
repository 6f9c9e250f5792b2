-- Writes a value, voids the tokens that are out, and wakes the waiters. A full Redis refuses the first
-- write, or else lets all of them through.
--
-- `new` has id, value, ttl and stale (milliseconds; '0': none) and tags. It may have epoch and birth,
-- given, mtime and digest, and validators. `held` is what lib.describe says of the key.

-- Takes fields as a name, a value and what the key has there now. Gives the names and values that are to be written:
-- an empty field takes memory, so one is written only over an earlier entry's.
local function unless_empty(name, value, earlier, ...)
  if value and value ~= '' or earlier then
    return name, value or '', unless_empty(...)
  elseif name then
    return unless_empty(...)
  end
end

local function write_entry(key, new, held, life)
  if held and held.kind ~= 'entry' then
    require("lib.write_anyway")('UNLINK', key)
  end
  local fresh = new.stale == '0' and '0' or require("lib.whole")(require("lib.clock").millis + new.ttl)
  redis.call('HSET', key, 'larder', '1', 'value', new.value, 'fresh', fresh, 'tags', new.tags, 'id', new.id,
    unless_empty(
      'epoch', new.epoch, nil,
      'birth', new.birth, nil,
      'given', new.given, nil,
      'mtime', new.mtime, nil,
      'key', new.mtime and key, held and held.name,
      'validators', new.validators, held and held.validators))
  if life then
    redis.call('PEXPIRE', key, life)
  elseif held then
    redis.call('PERSIST', key)
  end
end

return function(place, new, held)
  local refusal = require("lib.memory").refusal
  if refusal then
    error(refusal)
  end
  local plain = new.tags == '' and new.stale == '0'
  local life = new.ttl ~= '0' and (new.stale == '0' and new.ttl or require("lib.whole")(new.ttl + new.stale))
  local note = plain and new.mtime and require("lib.mtime").note(new.given, new.mtime, new.digest)
  local may_have_mtime = held and (place.note or held.name == place.key)
  if not new.mtime and may_have_mtime and require("lib.mtime").recall(place, held) then
    -- The next mtime must come after this one. No value has this digest, so readers find it unknown.
    note = require("lib.mtime").note(held.given, held.mtime, '0')
  end

  if not plain then
    write_entry(place.key, new, held, life)
  elseif life then
    redis.call('SET', place.key, new.value, 'PX', life)
  else
    redis.call('SET', place.key, new.value)
  end
  if note then
    redis.call('SET', place.note_key, note, 'PX', life or require("lib.mtime").NOTE_LIFE)
  elseif place.note then
    redis.call('DEL', place.note_key)
  end

  if place.ends_lease then
    redis.call('DEL', place.fence_key, place.lease_key)
  elseif place.fence then
    redis.call('DEL', place.fence_key)
  end
  if place.lease then
    -- A user may have no channels; the waiters then find out by looking.
    redis.pcall('PUBLISH', place.lease_key, plain and 'string' or '')
  end
end

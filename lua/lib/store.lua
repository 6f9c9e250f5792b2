-- The one way in which a value is written. A full Redis refuses the first write, or else lets all of them through.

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
    notice_if_full(key)
    need_room()
    redis.call('UNLINK', key)
  end
  local fresh = new.stale == '0' and '0' or whole(now_millis() + new.ttl)
  local tagged = new.tags ~= ''
  redis.call('HSET', key, 'larder', '1', 'value', new.value, 'fresh', fresh, 'tags', new.tags, 'id', new.id,
    unless_empty(
      'epoch', tagged and new.epoch, nil,
      'birth', tagged and new.birth, nil,
      'given', new.mtime and new.given, nil,
      'mtime', new.mtime, nil,
      'key', new.mtime and key, held and held.name,
      'validators', new.validators, held and held.validators))
  if life then
    redis.call('PEXPIRE', key, life)
  elseif held then
    redis.call('PERSIST', key)
  end
end

-- `new` has id, value, ttl and stale (milliseconds; '0': none) and tags. It may have epoch and birth, validators, and
-- what settle_mtime gives it. `held` is what `describe` gave, or true if a value with an mtime did not need to know.
local function store_value(place, new, held)
  need_room()
  local is_plain = new.stale == '0' and not has_tags(new.tags)
  local life = new.ttl ~= '0' and (new.stale == '0' and new.ttl or whole(new.ttl + new.stale))
  local note
  if new.mtime and is_plain then
    note = '1 m ' .. new.given .. ' ' .. new.mtime .. ' ' .. new.digest .. (new.tags == '' and '' or ' ' .. new.tags)
  elseif not new.mtime and recall_mtime(place, held) then
    -- The next mtime must come after this one. No value has this digest, so readers find it unknown.
    note = '1 m ' .. held.given .. ' ' .. held.mtime .. ' 0'
  end
  if not is_plain then
    write_entry(place.key, new, held == true and describe(place.key) or held ~= true and held, life)
  elseif life then
    redis.call('SET', place.key, new.value, 'PX', life)
  else
    redis.call('SET', place.key, new.value)
  end
  if note then
    -- That of a key without an expiry lasts 30 days from its last read.
    redis.call('SET', place.note_key, note, 'PX', life or '2592000000')
  elseif place.note then
    redis.call('DEL', place.note_key)
  end
end

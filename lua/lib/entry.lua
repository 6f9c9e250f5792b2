-- Reading what a key holds: a plain string, or an entry, which is larder's hash.

-- The names of the key at KEYS[at] and of its companions, and what its note, lease and fence hold (false if absent).
-- One call reads them all, since each costs Redis more than a whole GET does. `...` is another key to read with them.
local function read_place(at, ...)
  local note_key, lease_key, fence_key = KEYS[at + 1], KEYS[at + 2], KEYS[at + 3]
  local found = redis.call('MGET', note_key, lease_key, fence_key, ...)
  return { at = at, key = KEYS[at], note_key = note_key, lease_key = lease_key, fence_key = fence_key,
    note = found[1], lease = found[2], fence = found[3] }, found[4]
end

-- nil if the key is absent. Otherwise a table whose `kind` is 'entry' or Redis's type, with what a store must know.
local function describe(key, is_likely_entry)
  local kind = is_likely_entry and 'hash' or redis.call('TYPE', key).ok
  if kind == 'hash' then
    local f = redis.pcall('HMGET', key, 'larder', 'id', 'key', 'validators')
    if f[1] == '1' and f[2] then
      return { kind = 'entry', id = f[2], name = f[3], validators = f[4] }
    end
    kind = redis.call('TYPE', key).ok
  end
  return kind ~= 'none' and { kind = kind } or nil
end

-- The value of what `describe` gave, which is costly to bring into Lua.
local function value_of(key, held)
  held.value = held.value or held.kind == 'string' and redis.call('GET', key) or redis.call('HGET', key, 'value')
  return held.value
end

-- 'fresh' or 'invalid', or why it may be served only as stale: 'expired', 'outdated' or 'in grace'.
local function state_of_entry(key, fresh, tags, epoch, birth)
  if is_valid(tags, epoch, birth) then
    return fresh > 0 and fresh <= now_millis() and 'expired' or 'fresh'
  end
  local outdated = fresh > 0 and outdated_at(tags, epoch, birth)
  if not outdated then
    return is_in_grace(tags, epoch, birth) and 'in grace' or 'invalid'
  end
  -- Its STALE time is from `fresh` to the key's end, and counts from the OUTDATE now.
  local ttl = redis.call('PTTL', key)
  return (ttl < 0 or outdated / 1000 + ttl > fresh) and 'outdated' or 'invalid'
end

-- Reads, for serving, a key that holds no string. Gives 'none', 'invalid', 'stale' or 'fresh', the value if it may be
-- served, the entry's id, and when it stops being fresh (0: never).
local function read_entry(key, required)
  local f = redis.pcall('HMGET', key, 'larder', 'value', 'id', 'fresh', 'tags', 'epoch', 'birth')
  if not (f[1] == '1' and f[2] and f[3] and f[4] and f[5]) then
    if redis.call('TYPE', key).ok == 'none' then
      return 'none'
    end
    error(f.err and f or { err = 'WRONGTYPE Operation against a key holding the wrong kind of value' })
  end
  local _, value, id, fresh, tags, epoch, birth = unpack(f)
  fresh = fresh + 0
  local state = meets(tags, required) and state_of_entry(key, fresh, tags, epoch, birth) or 'invalid'
  if state == 'invalid' then
    -- Ends the old epoch for good, in case the server that wrote it becomes the primary again.
    if scores.superseded then
      open_ledger(redis.pcall)
    end
    return state, nil, id
  elseif (state == 'fresh' or state == 'expired') and is_aging(tags, birth) then
    redis.pcall('HSET', key, 'birth', whole(scores.last))
  end
  return state == 'fresh' and state or 'stale', value, id, fresh
end

-- Whether a string may be served. It has no tags, and its note names its source if that is about this very value.
local function string_meets(value, note, required)
  if required == '' then
    return true
  end
  local digest, source = string.match(note or '', '^1 m %d+ %d+ (%x+) (.*)$')
  return meets('', required) and (not source or meets(source, required) or digest ~= redis.sha1hex(value))
end

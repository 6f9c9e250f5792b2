-- Reading more of what lib.describe gave, as `held`.
local entry = {}

-- Adds an entry's mtimes, and what decides whether it may be served.
function entry.complete(key, held)
  local f = redis.call('HMGET', key, 'given', 'mtime', 'fresh', 'tags', 'epoch', 'birth')
  -- Under another name, the mtime says nothing about what that name held before.
  local timed = held.name == key and f[2] ~= ''
  held.given, held.mtime = timed and f[1], timed and f[2]
  held.fresh, held.tags, held.epoch, held.birth = (f[3] or 0) + 0, f[4] or '', f[5], f[6]
end

-- The value of a string or an entry, which is costly to bring into Lua.
function entry.value(key, held)
  held.value = held.value or held.kind == 'string' and redis.call('GET', key) or redis.call('HGET', key, 'value')
  return held.value
end

return entry

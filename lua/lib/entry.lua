-- Reads a key: nil if it is absent, and otherwise a table whose `kind` is 'string', 'entry' (larder's
-- hash) or 'foreign'.
return function(key)
  local kind = redis.call('TYPE', key).ok
  if kind == 'none' then
    return nil
  elseif kind == 'string' then
    return { kind = kind, value = redis.call('GET', key), tags = '' }
  end
  local f = kind == 'hash' and redis.call('HMGET', key, 'larder', 'value', 'given', 'mtime', 'fresh', 'tags',
    'epoch', 'birth', 'id', 'key', 'validators') or {}
  if f[1] ~= '1' or not (f[2] and f[5] and f[6] and f[9]) then
    return { kind = 'foreign', type = kind }
  end
  -- Under another name, the mtime says nothing about what that name held before.
  local timed = f[10] == key and f[4] ~= ''
  return { kind = 'entry', value = f[2], given = timed and f[3], mtime = timed and f[4], fresh = f[5] + 0,
    tags = f[6], epoch = f[7], birth = f[8], id = f[9], validators = f[11] }
end

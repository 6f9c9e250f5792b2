-- What a key holds: nil if it is absent, and otherwise a table whose `kind` is 'string', 'entry' (larder's hash)
-- or 'foreign'. It has only what a store must know of an entry, and lib.entry reads the rest.
return function(key)
  local kind = redis.call('TYPE', key).ok
  if kind == 'none' then
    return nil
  elseif kind == 'string' then
    return { kind = kind }
  end
  local f = kind == 'hash' and redis.call('HMGET', key, 'larder', 'id', 'key', 'validators')
  if f and f[1] == '1' and f[2] then
    return { kind = 'entry', id = f[2], name = f[3], validators = f[4] }
  end
  return { kind = 'foreign', type = kind }
end

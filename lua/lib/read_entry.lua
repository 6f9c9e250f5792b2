-- Reads, for serving, a key that holds no string. Gives its state: 'none', 'invalid', 'stale' (past its expiry)
-- or 'fresh'. Of an entry it also gives the value, the id, and when it becomes stale (0: never).
-- Gives nil and the operation's whole reply if that cannot go on.
-- A caller that has read these fields already passes them as `f`, and may pass lib.judge's `latest`.
return function(key, f, latest)
  if not f then
    local kind = redis.call('TYPE', key).ok
    if kind == 'none' then
      return kind
    end
    f = kind == 'hash' and redis.call('HMGET', key, 'larder', 'value', 'id', 'fresh', 'tags', 'epoch', 'birth')
  end
  if not (f and f[1] == '1' and f[2] and f[3] and f[4] and f[5]) then
    return nil, redis.error_reply('WRONGTYPE Operation against a key holding the wrong kind of value')
  end
  local _, value, id, fresh, tags, epoch, birth = unpack(f)
  if tags ~= '' then
    local valid, ledger = require("lib.judge")(tags, epoch, birth, latest), require("lib.ledger")
    if valid == nil then
      return nil, { 'needs', tags }
    elseif not valid then
      -- Ends the old epoch for good, in case the server that wrote it becomes the primary again.
      if ledger.outdated then
        require("lib.open_ledger")(redis.pcall)
      end
      return 'invalid', nil, id
    elseif birth + 0 < ledger.mark then
      -- Keeps an entry that is being read ahead of the rising floor.
      redis.pcall('HSET', key, 'birth', require("lib.whole")(ledger.last))
    end
  end
  fresh = fresh + 0
  return fresh > 0 and fresh <= require("lib.clock").millis and 'stale' or 'fresh', value, id, fresh
end

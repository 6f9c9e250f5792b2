-- Reads a key with its mtime.
-- KEYS   key, note
-- Reply  {'string', value, note}, for the proxy to check the note's digest;
--        {'entry', value, mtime, 1 if it is stale}; {'none'} or {'needs', tags}
local MONTH = 2592000000

-- Not on every read: each write drops the key from near caches.
local function keep_in_step(key, note)
  local ttl, noted = redis.call('PTTL', key), redis.call('PTTL', note)
  if ttl < 0 and noted < MONTH / 2 or ttl > 0 and math.abs(ttl - noted) > 1000 then
    pcall(require("lib.write_anyway"), 'PEXPIRE', note, require("lib.whole")(ttl < 0 and MONTH or ttl))
  end
end

local function run(at)
  local key, note = KEYS[at], KEYS[at + 1]
  local found = redis.call('MGET', key, note)
  if found[1] then
    if found[2] then
      keep_in_step(key, note)
    end
    return { 'string', found[1], found[2] or '' }
  end
  local state, value = require("lib.read_entry")(key)
  if not state or not value then
    return value or { 'none' }
  end
  -- Under another name, the mtime says nothing about what that name held before.
  local timed = redis.call('HMGET', key, 'key', 'mtime')
  return { 'entry', value, timed[1] == key and timed[2] or '', state == 'stale' and 1 or 0 }
end

return { keys = 2, arguments = 0, run = run }

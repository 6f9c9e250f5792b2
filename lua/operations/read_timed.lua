-- Reads a key with its mtime.
-- KEYS   key, note
-- ARGV   required is what the key's rule demands of a value
-- Reply  {'string', value, note}, for the proxy to check the note's digest; {'entry', value, mtime, 1 if it is stale};
--        or {'none'}

-- Not on every read: each write drops the key from near caches.
local function keep_in_step(key, note)
  local MONTH = 2592000000
  local ttl, noted = redis.call('PTTL', key), redis.call('PTTL', note)
  if ttl < 0 and noted < MONTH / 2 or ttl > 0 and math.abs(ttl - noted) > 1000 then
    pcall(write_anyway, 'PEXPIRE', note, whole(ttl < 0 and MONTH or ttl))
  end
end

local function run(at, required)
  local key = KEYS[at]
  local text, note = unpack(redis.call('MGET', key, KEYS[at + 1]))
  if text then
    if note then
      keep_in_step(key, KEYS[at + 1])
    end
    return string_meets(text, note, required) and { 'string', text, note or '' } or { 'none' }
  end
  local state, value = read_entry(key, required)
  if not value then
    return { 'none' }
  end
  -- Under another name, the mtime says nothing about what that name held before.
  local timed = redis.call('HMGET', key, 'key', 'mtime')
  return { 'entry', value, timed[1] == key and timed[2] or '', state == 'stale' and 1 or 0 }
end

operations.read_timed = { keys = 2, arguments = 1, run = run }

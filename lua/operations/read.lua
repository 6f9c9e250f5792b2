-- Reads a key whose mtime is not wanted.
-- KEYS   key
-- Reply  a string's value, {'entry', value, '', 1 if it is stale}, {'none'} or {'needs', tags}
local function run(at)
  local value = redis.call('MGET', KEYS[at])[1]
  if value then
    return value
  end
  local state, found = require("lib.read_entry")(KEYS[at])
  if not state or not found then
    return found or { 'none' }
  end
  return { 'entry', found, '', state == 'stale' and 1 or 0 }
end

-- One MGET answers for all the keys that hold strings.
local function run_many(replies, answered, length, at)
  local strings = redis.call('MGET', unpack(KEYS, at, at + length - 1))
  local are_all = true
  for i = 1, length do
    local value = strings[i]
    replies[answered + i], are_all = value, value and are_all
  end
  return are_all
end

return { keys = 1, arguments = 0, run = run, many = 2, run_many = run_many }

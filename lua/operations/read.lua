-- Reads keys whose mtimes are not wanted, and whose rules demand nothing of them.
-- KEYS   `count` keys
-- Reply  for each, a string's value, {'entry', value, '', 1 if it is stale} or {'none'}

local function read_other(key)
  local state, value = read_entry(key, '')
  return value and { 'entry', value, '', state == 'stale' and 1 or 0 } or { 'none' }
end

local function run(at, count)
  local replies = redis.call('MGET', unpack(KEYS, at, at + count - 1))
  for i = 1, count do
    replies[i] = replies[i] or count == '1' and read_other(KEYS[at]) or attempt(read_other, KEYS[at + i - 1])
  end
  return count == '1' and replies[1] or replies
end

operations.read = { arguments = 1, run = run }

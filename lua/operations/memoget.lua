-- One look for MEMOGET: the value, or else a lease if nobody holds one.
-- KEYS   key, note, lease, fence
-- ARGV   length is the lease's ('0': take none); loads is '1' if larder loads this key itself; a value
--        counts as stale unless it stays fresh for horizon. Times are in milliseconds.
-- Reply  the value if it is a hit, {'stale', value}, {'refresh', value, token, validators},
--        {'miss', '', token}, {'busy', time left}, {'failed', message}, {'absent'}, {'needs', tags},
--        or {'free'} for a lease that was not taken
local function run(at, id, length, loads, horizon)
  local key = KEYS[at]
  local found = redis.call('MGET', KEYS[at + 1], KEYS[at + 2], KEYS[at + 3], key)
  local state, value, entry_id, fresh = 'fresh', found[4], nil, 0
  if not value then
    state, value, entry_id, fresh = require("lib.read_entry")(key)
  end
  if not state or state == 'fresh' and horizon == '0' then
    return value
  elseif state == 'fresh' then
    local ttl, due = redis.call('PTTL', key), horizon + 0
    if (ttl < 0 or ttl > due) and (fresh == 0 or fresh - require("lib.clock").millis > due) then
      return value
    end
  elseif state == 'invalid' and string.find(ARGV[2], '^t') then
    return { 'busy', 0 }
  end

  local place = require("lib.companions")(at, found)
  if not value and loads == '1' then
    local epoch, birth, tags = string.match(place.note or '', '^1 a (%d+) (%d+) (.*)$')
    local absent = tags ~= nil and require("lib.judge")(tags, epoch, birth)
    if absent ~= false then
      return absent and { 'absent' } or { 'needs', tags }
    end
  end

  local lease = require("lib.lease")
  local holder, left, _, message = lease.read(place)
  if left > 0 then
    return value and { 'stale', value } or holder == '-' and { 'failed', message } or { 'busy', left }
  elseif length == '0' then
    return value and { 'stale', value } or { 'free' }
  end

  -- A full Redis grants no lease, but still serves what it has.
  local call = value and redis.pcall or redis.call
  local epoch, birth = require("lib.birth")(call)
  if not epoch then
    return { 'needs', '' }
  end
  local life = lease.write(place, call, id, length)
  if not life then
    return { 'stale', value }
  end
  local seen = entry_id or value and redis.sha1hex(value) or '0'
  local token = 'k.' .. id .. '.' .. lease.keep_fence(place, life, id) .. '.' .. seen .. '.' .. epoch .. '.' .. birth
  if value then
    return { 'refresh', value, token, entry_id and redis.call('HGET', key, 'validators') or '' }
  end
  return { 'miss', '', token }
end

local function run_many(...)
  return string.find(ARGV[2], '^r') and require("lib.answer_hits")(...)
end

-- A short series is mostly of keys that have just missed. A long one has a pipeline's hits among them.
return { keys = 4, arguments = 4, run = run, many = 6, run_many = run_many }

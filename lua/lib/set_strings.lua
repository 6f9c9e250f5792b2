-- The `run_many` of operations/mtset.lua. It takes each write of a plain string that nobody is loading, and that is
-- later than its note. Only each key's last value is stored.
local mtime = require("lib.mtime")

-- Locals are much quicker to reach than globals.
local call, keys, argv = redis.call, KEYS, ARGV

-- A write has four keys (its own, note, lease, fence) and seven arguments. These are how far from its first some are.
local VALUE, TTL, GIVEN, DIGEST = 1, 2, 5, 6

local function set(key, at, ...)
  if argv[at + TTL] == '0' then
    return call('SET', key, argv[at + VALUE], ...)
  end
  return call('SET', key, argv[at + VALUE], 'PX', argv[at + TTL], ...)
end

-- For each write, what its note, lease and fence hold. nil if no write is of a plain string.
local function read_companions(length, key_at, argument_at)
  local names, has_plain = { unpack(keys, key_at, key_at + 3 * length - 1) }, false
  for i = 1, 3 * length, 3 do
    names[i], names[i + 1], names[i + 2] = keys[key_at + 1], keys[key_at + 2], keys[key_at + 3]
    has_plain = has_plain or argv[argument_at + DIGEST] ~= ''
    key_at, argument_at = key_at + 4, argument_at + 7
  end
  return has_plain and call('MGET', unpack(names)) or nil
end

-- Gives the mtimes of the writes that it takes, the position of each key's last, and the positions that are stored
-- already. A key with a note has no mtime of its own. One without is easy only if it is absent, which setting it shows.
local function choose_mtimes(found, length, key_at, at)
  local times, last_write, is_stored, is_left = {}, {}, {}, {}
  local now
  for i = 1, length do
    local key, time = keys[key_at], nil
    if argv[at + DIGEST] ~= '' and not (is_left[key] or found[3 * i - 1] or found[3 * i]) then
      local given, earlier = argv[at + GIVEN], times[last_write[key]]
      local noted = earlier or mtime.in_effect(found[3 * i - 2])
      now = now or given == '*' and mtime.now()
      time = given == '*' and now or given
      if not noted then
        is_stored[i] = set(key, at, 'NX')
        time = is_stored[i] and time
      elseif time <= noted then
        time = earlier and given == '*' and mtime.after(earlier)
      end
    end
    if time then
      times[i], last_write[key] = time, i
    elseif string.find(argv[2], '^[?s]') then
      -- On a Cluster the call may stop at this write, and none behind it may have run then.
      break
    else
      is_left[key] = true
    end
    key_at, at = key_at + 4, at + 7
  end
  return times, last_write, is_stored
end

return function(replies, answered, length, key_at, argument_at)
  local found = not require("lib.memory").refusal and read_companions(length, key_at, argument_at)
  if not found then
    return false
  end
  local times, last_write, is_stored = choose_mtimes(found, length, key_at, argument_at)

  -- Only Redis 7 and later can tell without logging a refusal.
  local may_mset = length > 1 and redis.acl_check_cmd and redis.acl_check_cmd('MSET', keys[key_at], '')
  local lasting, count = {}, 0
  for key, i in pairs(last_write) do
    local at = argument_at + 7 * (i - 1)
    local ttl, note = argv[at + TTL], mtime.note(times[i], times[i], argv[at + DIGEST])
    if may_mset and ttl == '0' and not is_stored[i] then
      lasting[count + 1], lasting[count + 2], count = key, argv[at + VALUE], count + 2
    elseif not is_stored[i] then
      set(key, at)
    end
    call('SET', keys[key_at + 4 * i - 3], note, 'PX', ttl == '0' and mtime.NOTE_LIFE or ttl)
  end
  if count > 0 then
    call('MSET', unpack(lasting))
  end
  local has_all = true
  for i = 1, length do
    replies[answered + i], has_all = times[i], has_all and times[i]
  end
  return has_all
end

-- The server's clock and memory.

local time_of_call

-- The server's time when the script first wants it. `told_time` is set where scripts may not call TIME.
local function now_micros()
  if not time_of_call then
    local time = told_time and { 0, told_time } or redis.call('TIME')
    time_of_call = time[1] * 1000000 + time[2]
  end
  return time_of_call
end

local function now_millis()
  local micros = now_micros()
  return (micros - micros % 1000) / 1000
end

-- A full Redis refuses a script's first write if that needs memory, but lets the script go on once it has written
-- anything. A write that needs none would so open the way for every store behind it in the same call.
local is_full

local function notice_if_full(key)
  local trial = redis.pcall('SETRANGE', key, 0, '')
  is_full = is_full or type(trial) == 'table' and string.find(trial.err, 'OOM')
end

-- Runs a command on `key` that needs no memory.
local function write_anyway(command, key, ...)
  notice_if_full(key)
  return redis.call(command, key, ...)
end

-- Call before a write that needs memory.
local function need_room()
  if is_full then
    error({ err = "OOM command not allowed when used memory > 'maxmemory'." })
  end
end

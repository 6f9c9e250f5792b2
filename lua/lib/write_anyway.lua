-- Runs, as the script's first write, a command on `key` that needs no memory. See lib.memory.
return function(command, key, ...)
  local trial = redis.pcall('SETRANGE', key, 0, '')
  if type(trial) == 'table' and string.find(trial.err, 'OOM') then
    require("lib.memory").refusal = { err = "OOM command not allowed when used memory > 'maxmemory'." }
  end
  return redis.call(command, key, ...)
end

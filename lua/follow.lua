-- Lets one proxy at a time read Postgres's stream, and keeps how far it has come.
-- KEYS   the turn, and the checkpoint
-- ARGV   reader names the proxy, and report is for the others. It wants the turn for `span`, or gives it up with 0.
--        A checkpoint is stored for `kept`, unless that is 0. Times are in milliseconds.
-- Reply  null if the turn is this proxy's, and otherwise the report of the proxy that has it
local function run(reader, report, span, checkpoint, kept)
  local turn = redis.call('HMGET', KEYS[1], 'reader', 'report')
  if turn[1] and turn[1] ~= reader then
    return turn[2]
  end
  -- Invalidation works on a full server, so this must. Redis lets a script that has begun to write go on.
  redis.call('DEL', KEYS[1])
  if span ~= '0' then
    redis.call('HSET', KEYS[1], 'larder', '1', 'reader', reader, 'report', report)
    redis.call('PEXPIRE', KEYS[1], span)
  end
  if kept ~= '0' then
    redis.call('SET', KEYS[2], checkpoint, 'PX', kept)
  end
  return false
end

return run(unpack(ARGV))

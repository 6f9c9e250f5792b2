-- Shares a warm job among proxies: one claims each run, and all can read how the last one went.
-- KEYS   the job's record
-- ARGV   'claim', this proxy's name, for how long; or 'finish', the name, milliseconds to the next
--        run, how long this one took, its error. A runner claims again to show that it is alive.
-- Reply  {'mine', 'running' (elsewhere) or 'idle', milliseconds until the next claim can succeed,
--         when the last run ended, how long it took, its error}
local clock = require("lib.clock")
local whole = require("lib.whole")

local key, now, runner, span = KEYS[1], clock.millis(), ARGV[2], ARGV[3] + 0
local f = redis.call('HMGET', key, 'runner', 'next', 'ended', 'took', 'error')
local mine = f[1] == runner or ARGV[1] == 'claim' and (f[2] or 0) + 0 <= now
if mine then
  f[2] = whole(now + span)
  if ARGV[1] == 'finish' then
    runner, f[3], f[4], f[5] = '', whole(now), ARGV[4], ARGV[5]
    redis.call('HSET', key, 'ended', f[3], 'took', f[4], 'error', f[5])
  end
  redis.call('HSET', key, 'larder', '1', 'runner', runner, 'next', f[2])
  redis.call('PEXPIRE', key, whole(span + 60000))
end
return { mine and 'mine' or f[1] == '' and 'idle' or 'running',
  (f[2] or now) - now, f[3] or '0', f[4] or '0', f[5] or '' }

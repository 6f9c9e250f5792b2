-- Shares a warm job among proxies: one claims each run, and all can read how the last one went.
-- KEYS   the job's record
-- ARGV   event is 'claim', for `span`, or 'finish', with `span` to the next run. Times are in
--        milliseconds. A runner claims again to show that it is alive.
-- Reply  {'mine', 'running' (elsewhere) or 'idle', milliseconds until the next claim can succeed,
--         when the last run ended, how long it took, its error}
local function run(event, runner, span, took, failure)
  local key, now = KEYS[1], now_millis()
  local f = redis.call('HMGET', key, 'runner', 'next', 'ended', 'took', 'error')
  local mine = f[1] == runner or event == 'claim' and (f[2] or 0) + 0 <= now
  if mine then
    f[2] = whole(now + span)
    if event == 'finish' then
      runner, f[3], f[4], f[5] = '', whole(now), took, failure
      redis.call('HSET', key, 'ended', f[3], 'took', f[4], 'error', f[5])
    end
    redis.call('HSET', key, 'larder', '1', 'runner', runner, 'next', f[2])
    redis.call('PEXPIRE', key, whole(span + 60000))
  end
  return { mine and 'mine' or f[1] == '' and 'idle' or 'running',
    (f[2] or now) - now, f[3] or '0', f[4] or '0', f[5] or '' }
end

return run(unpack(ARGV))

-- Ends a load from an origin that has no value to keep, and drops any older value.
-- KEYS   key, note, lease, fence, unkept result, [ledger]
-- ARGV   ttl is for how many milliseconds it is noted that there is no such thing. is_absent is '0' if there is a
--        value, which may not be kept
-- Reply  as for operations/memoset.lua
local function run(ttl, tags, token, is_absent)
  local place, new = read_place(1), { stale = '0', tags = tags }
  local verdict, holder = judge_token(place, new, token)
  if verdict == 'refused' then
    return { verdict, end_lease(place, holder, is_absent == '1' and 'a') }
  elseif ttl ~= '0' then
    redis.call('SET', place.note_key, '1 a ' .. new.epoch .. ' ' .. new.birth .. ' ' .. tags, 'PX', ttl)
  end
  redis.call('UNLINK', place.key)
  return { verdict, announce_write(place, holder) }
end

return attempt(run, unpack(ARGV, 3))

-- MEMOSET, and the store of what larder has loaded from an origin.
-- KEYS   key, note, lease, fence, unkept result
-- ARGV   as lib/store.lua has them. token may be '*'. given is '' for no mtime
-- Reply  {'stored', 'outdated' (stored as a stale value) or 'refused', 1 if that ended the token's lease}
local function run(at, id, value, ttl, stale, tags, token, given, digest, validators)
  local place = read_place(at)
  local new = { id = id, value = value, ttl = ttl, stale = stale, tags = tags, given = given, digest = digest,
    validators = validators, epoch = false, birth = false }
  local verdict, holder, held = judge_token(place, new, token)
  if verdict == 'refused' or given ~= '' and not settle_mtime(place, new, held) then
    return { 'refused', end_lease(place, holder, verdict == 'refused' and 'v' .. value) }
  end
  store_value(place, new, held)
  return { verdict, announce_write(place, holder) }
end

operations.memoset = { keys = 5, arguments = 9, run = run }

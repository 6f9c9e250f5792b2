-- MTSET.
-- KEYS   key, note, lease, fence
-- ARGV   as lib/store.lua has them. A value that becomes a plain string has a digest and no id; any other has an id
--        and no digest
-- Reply  the key's mtime, or {'refused'}
local function run(at, id, value, ttl, stale, tags, given, digest)
  local place = read_place(at)
  local new = { id = id, value = value, ttl = ttl, stale = stale, tags = tags, given = given, digest = digest }
  if not settle_mtime(place, new, true) then
    return { 'refused' }
  elseif tags ~= '' then
    new.epoch, new.birth = birth_now(redis.call)
  end
  store_value(place, new, true)
  if place.lease or place.fence then
    announce_write(place)
  end
  return new.mtime
end

operations.mtset = { keys = 4, arguments = 7, run = run }

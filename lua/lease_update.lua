-- LEASERENEW and LEASEABORT, for a key.
-- KEYS   key, note, lease, fence, unkept result
-- ARGV   change is 'renew', 'abort', 'absent' or 'fail'; length is the new lease or the back-off ('0': as before, or none)
-- Reply  {'held', 1, a renewed lease's length} if this is the latest holder, and otherwise {'unheld'}
local function run(holder, change, length, message)
  local place = read_place(1)
  local latest, _, earlier_length, granted = read_lease(place)
  if latest ~= holder then
    return { 'unheld' }
  elseif change == 'renew' then
    length = length == '0' and earlier_length or length
    keep_fence(place, write_lease(place, holder, length, granted))
    return { 'held', 1, length }
  elseif change ~= 'fail' or length == '0' then
    return { 'held', end_lease(place, holder, change == 'absent' and 'a') }
  end
  -- After this write even a full Redis takes the next.
  redis.call('DEL', place.lease_key)
  write_lease(place, '-', length, message)
  redis.pcall('PUBLISH', place.lease_key, '')
  return { 'held', 1 }
end

return run(unpack(ARGV))

-- LEASERENEW and LEASEABORT, for a key.
-- KEYS   key, note, lease, fence
-- ARGV   change is 'renew' or 'abort'; length is the new lease or the back-off ('0': as before, or none)
-- Reply  0 unless this is the latest holder. Then a renewed lease's length, or 1
local companions = require("lib.companions")
local lease = require("lib.lease")

local holder, change, length, message = unpack(ARGV)

local place = companions(1)
local latest, _, earlier_length = lease.read(place)
if latest ~= holder then
  return 0
elseif change == 'renew' then
  length = length == '0' and earlier_length or length
  lease.keep_fence(place, lease.write(place, redis.call, holder, length))
  return length + 0
end
redis.call('DEL', place.lease_key)
if length ~= '0' then
  lease.write(place, redis.call, '-', length, message)
end
redis.pcall('PUBLISH', place.lease_key, '')
return 1

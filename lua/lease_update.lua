-- LEASERENEW and LEASEABORT, for a key.
-- KEYS   key, note, lease, fence
-- ARGV   holder, 'renew' or 'abort', the new length or the back-off (0: as before, or none), error
-- Reply  1 for the latest holder, else 0
local lease = require("lib.lease")

local holder, _, length = lease.read()
if holder ~= ARGV[1] then
  return 0
elseif ARGV[2] == 'renew' then
  length = ARGV[3] == '0' and length or ARGV[3]
  lease.write(redis.call, holder, length)
  lease.extend_fence(length)
  return 1
end
redis.call('DEL', lease.key)
if ARGV[3] ~= '0' then
  lease.write(redis.call, '-', ARGV[3], ARGV[4])
end
lease.announce()
return 1

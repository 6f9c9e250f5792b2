-- LEASERENEW and LEASEABORT, for a gap in a series.
-- KEYS   series, claims
-- ARGV   id, serial, width, start and count (of buckets) are the token's; change is 'renew' or 'abort';
--        length is the new lease or the back-off (0: none)
-- Reply  of how many of its buckets the token is the latest holder
local claims = require("lib.claims")
local clock = require("lib.clock")

local id, serial, width, start, count, change, length, message = unpack(ARGV)
serial, length = serial + 0, length + 0

local renew, held = change == 'renew', 0
for position, claim in pairs(claims.read(width, start, count + 0)) do
  if claims.id == id and claim.holder == serial then
    held, claim.ends = held + 1, length > 0 and clock.millis + length or 0
    if not renew then
      claim.holder, claim.message = length > 0 and -1 or 0, message
    end
    claims.put(position, claim)
  end
end
if renew then
  claims.save()
else
  claims.save_and_announce()
end
return held

-- LEASERENEW and LEASEABORT, for a gap in a series.
-- KEYS   series, claims
-- ARGV   the token's id, serial, width, start and count of buckets, 'renew' or 'abort',
--        the new length or the back-off (0: none), error
-- Reply  1 if the token is the latest holder of any of its buckets, else 0
local claims = require("lib.claims")
local clock = require("lib.clock")

local serial, renew, length, held = ARGV[2] + 0, ARGV[6] == 'renew', ARGV[7] + 0, 0
for position, claim in pairs(claims.read(ARGV[3], ARGV[4], ARGV[5] + 0)) do
  if claims.id == ARGV[1] and claim.holder == serial then
    held, claim.ends = 1, length > 0 and clock.millis() + length or 0
    if not renew then
      claim.holder, claim.message = length > 0 and -1 or 0, ARGV[8]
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

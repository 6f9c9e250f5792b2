-- LEASERENEW and LEASEABORT, for a gap in a series.
-- KEYS   series, claims
-- ARGV   id, serial, width, start and count (of buckets) are the token's. The others are as for lease_update.lua
-- Reply  {'held' or 'unheld', of how many of its buckets the token is the latest holder, a renewed lease's length}
local function run(id, serial, width, start, count, change, length, message)
  local claims, held = read_claims(width, start, count + 0), 0
  for position = 1, count do
    local claim = claims[position]
    if claim and claims.id == id and claim.holder == serial + 0 then
      held = held + 1
      if length == '0' then
        release_claim(claim)
      else
        claim.holder, claim.ends, claim.message = change == 'renew' and claim.holder or -1, now_millis() + length, message
      end
      put_claim(claims, position, claim)
    end
  end
  save_claims(claims, change ~= 'renew')
  return { held > 0 and 'held' or 'unheld', held, length }
end

return run(unpack(ARGV))

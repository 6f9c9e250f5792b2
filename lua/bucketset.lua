-- BUCKETSET.
-- KEYS   series, claims, buckets..., [ledger]
-- ARGV   random, ledger source, width, start, count, tags, open, closed, settle (milliseconds; a life
--        of -1 has no end), then the token's id ('*' for none), serial, start, end, time of grant,
--        epoch and birth, then each bucket's records
-- Reply  {'stored', how many were stored, how many were refused} or {'needs', tags}
local bucket = require("lib.bucket")
local claims = require("lib.claims")
local clock = require("lib.clock")

local width, start, count, tags, open, closed, settle = unpack(ARGV, 3, 9)
local id, serial, from, to, granted, epoch, birth = unpack(ARGV, 10, 16)
local forced = id == '*'
serial = serial + 0

local valid = forced or require("lib.judge")(tags, epoch, birth)
if valid and tags ~= '' then
  -- No tag has been invalidated since the grant, so the buckets are as good as ones that are born now.
  epoch, birth = require("lib.birth")(redis.call)
  valid = epoch and true
end
if valid == nil then
  return { 'needs', tags }
end

local found, header = claims.read(width, start, count + 0), bucket.new_header(tags, epoch, birth)
local settled, stored, refused = (forced and clock.millis or granted) - settle, 0, 0

-- An open bucket goes once a new load would close it, but stays for the second in which its waiters read it.
local function open_life(ends)
  local unsettled = math.max(ends * 1000 + settle - clock.millis, 1000)
  return unsettled < open + 0 and require("lib.whole")(unsettled) or open
end

for i = 1, count do
  local claim, key, ends = found[i], KEYS[i + 2], start + i * width
  local known = claim and claims.id == id and ends > from + 0 and ends <= to + 0
  local good = forced or valid and known and claim.since > 0 and claim.since <= serial
  local life = ends * 1000 <= settled and closed or open_life(ends)
  if not good then
    refused = refused + 1
  elseif life == '0' then
    redis.call('UNLINK', key)
  elseif life == '-1' then
    stored = stored + 1
    redis.call('SET', key, header .. ARGV[16 + i])
  else
    stored = stored + 1
    redis.call('SET', key, header .. ARGV[16 + i], 'PX', life)
  end
  local mine = known and claim.holder == serial
  if mine then
    claim.holder, claim.ends = 0, 0
  end
  if claim and (good or mine) then
    claim.since = good and 0 or claim.since
    claims.put(i, claim)
  end
end
claims.save_and_announce()
return { 'stored', stored, refused }

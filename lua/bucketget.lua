-- One look for BUCKETGET: the buckets that are cached, and a lease on each run of the others.
-- KEYS   series, claims, buckets..., [ledger]
-- ARGV   random, ledger source, width, start, count, length (of a lease; '0': take none), horizon (how
--        long a bucket must still live). Those two are in milliseconds.
-- Reply  {'hit' or 'miss' or 'busy', milliseconds until a lease ends, {bucket or ''...},
--         {{first position, last position, token or ''}...}}
--        {'failed', message} or {'needs', tags}
local bucket = require("lib.bucket")
local in_batches = require("lib.in_batches")

local width, start, count, length, horizon = unpack(ARGV, 3)
count, horizon = count + 0, horizon + 0

local buckets = in_batches('MGET', nil, KEYS, 3, count + 2)
local aging, withheld, missing = {}, {}, 0
local in_transaction = string.sub(ARGV[2], 1, 1) == 't'

for i = 1, count do
  local valid, birth = bucket.judge(buckets[i])
  if birth and birth < require("lib.ledger").mark then
    aging[#aging + 1] = i
  end
  if valid and horizon > 0 then
    local ttl = redis.call('PTTL', KEYS[i + 2])
    valid = ttl < 0 or ttl >= horizon
  end
  if not valid then
    withheld[i] = buckets[i] and in_transaction
    buckets[i], missing = '', missing + 1
  end
end
local needs = bucket.needs()
if needs then
  return needs
end

-- Keeps buckets that are being read ahead of the ledger's rising floor.
local function reply(status, wait, gaps)
  for _, position in ipairs(aging) do
    bucket.renew_birth(KEYS[position + 2], require("lib.ledger").last)
  end
  return { status, wait, buckets, gaps }
end

if missing == 0 then
  return reply('hit', 0, {})
end

local claims = require("lib.claims")
local clock = require("lib.clock")
local whole = require("lib.whole")

local now, found, gaps, free, wait = clock.millis, claims.read(width, start, count), {}, 0, 1000
for i = 1, count do
  if buckets[i] == '' then
    local taken, gap = claims.is_live(found[i]), gaps[#gaps]
    if taken and found[i].holder < 0 then
      return { 'failed', found[i].message }
    elseif taken then
      wait = math.min(wait, found[i].ends - now)
    elseif withheld[i] or length == '0' then
      taken = true
    else
      free = free + 1
    end
    if gap and gap[2] == i - 1 and gap.taken == taken then
      gap[2] = i
    else
      gaps[#gaps + 1] = { i, i, '', taken = taken }
    end
  end
end
if free == 0 then
  return reply('busy', wait, gaps)
end

local epoch, birth = require("lib.birth")(redis.call)
if not epoch then
  return { 'needs', '' }
end
local id, serial = claims.id or ARGV[1], claims.serial
redis.call('HSET', claims.key, 'id', '1 ' .. id, 'serial', whole(serial + #gaps))
claims.sweep(free)
for _, gap in ipairs(gaps) do
  if not gap.taken then
    serial = serial + 1
    for i = gap[1], gap[2] do
      local claim = found[i] or { since = 0, expires = 0 }
      claim.since = claim.since > 0 and claim.since or serial
      claim.holder, claim.ends, claim.message = serial, now + length, ''
      claims.put(i, claim)
    end
    gap[3] = table.concat({ 'b', id, whole(serial), width, whole(start + (gap[1] - 1) * width),
      whole(start + gap[2] * width), whole(now), length, epoch, birth }, '.')
  end
end
claims.save()
return reply('miss', 0, gaps)

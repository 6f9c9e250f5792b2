-- A series' buckets, and the leases on them.
--
-- A bucket is one string: '1 EPOCH BIRTH LENGTH:TAGS', then records that only the proxy looks into.
--
-- The leases are one hash (KEYS[2]) with a claim for each bucket that is being loaded. Tokens carry the hash's id and
-- a rising serial. A claim has `holder` (a serial; 0: nobody; -1: a back-off, with `message`) and `ends`, which are
-- the lease, and `since`, which is the fence: tokens from that serial on may store the bucket, and none may once it is 0.

-- Its packed tags, epoch and birth, or nil if this is no bucket.
local function bucket_header(stored)
  local epoch, birth, length, start = string.match(stored or '', '^1 (%d+) (%d+) (%d+):()')
  return epoch and string.sub(stored, start, start + length - 1), epoch, birth
end

local function sixteen_digits(number)
  return string.format('%016.0f', number)
end

-- For each bucket, 'valid', 'aging' if its birth should be renewed, or false.
local function judge_buckets(buckets, required)
  local headers, by_header, lists, oldest = {}, {}, {}, nil
  for i, stored in ipairs(buckets) do
    local tags, epoch, birth = bucket_header(stored)
    -- Thousands of buckets may have been stored together.
    local header = tags and epoch .. birth .. tags
    if header and not by_header[header] then
      by_header[header], lists[#lists + 1] = { tags, epoch, birth }, has_tags(tags) and tags or ''
      oldest = has_tags(tags) and math.min(oldest or birth, birth) or oldest
    end
    headers[i] = header or false
  end
  -- All at once, so that a Cluster takes one snapshot.
  local all_tags = table.concat(lists)
  if oldest and read_ledger(all_tags) ~= 0 and scores.last > oldest then
    read_scores(unpack_list(all_tags))
  end
  for _, it in pairs(by_header) do
    it.verdict = meets(it[1], required) and is_valid(unpack(it)) and (is_aging(it[1], it[3]) and 'aging' or 'valid')
  end
  for i, header in ipairs(headers) do
    headers[i] = header and by_header[header].verdict
  end
  return headers
end

local function decode_claim(text)
  local since, holder, ends, expires, message = string.match(text or '', '^(%d+) (%S+) (%d+) (%d+) (.*)$')
  if since and expires + 0 > now_millis() then
    return { since = since + 0, holder = holder + 0, ends = ends + 0, expires = expires + 0, message = message }
  end
end

-- The claims on `count` buckets, by position, and the hash's `id` and `serial`. A width is seconds, and its buckets go
-- by their start. A negative one names a calendar, whose buckets go by their number.
local function read_claims(width, start, count)
  local facts, step = redis.call('HMGET', KEYS[2], 'id', 'serial'), math.max(width, 1)
  local claims = { id = string.match(facts[1] or '', '^1 (%d+)$'), serial = (facts[2] or 0) + 0, step = step,
    range = string.format('%s %s %.0f', width, start, start + count * step),
    fields = {}, changed = {}, dropped = {}, latest = 0 }
  for i = 1, count do
    claims.fields[i] = string.format('%s:%.0f', width, start + (i - 1) * step)
  end
  for i, text in ipairs(claims.id and in_batches('HMGET', KEYS[2], claims.fields) or {}) do
    claims[i] = decode_claim(text)
  end
  return claims
end

local function is_live(claim)
  return claim ~= nil and claim.ends > now_millis()
end

-- Notes a changed claim for save_claims.
local function put_claim(claims, position, claim)
  if claim.since == 0 and not is_live(claim) then
    claims.dropped[#claims.dropped + 1] = claims.fields[position]
    return
  end
  local changed = claims.changed
  claim.expires = math.max(claim.expires, claim.ends + 300000)
  claims.latest = math.max(claims.latest, claim.expires)
  changed[#changed + 1] = claims.fields[position]
  changed[#changed + 1] = string.format('%.0f %.0f %.0f %.0f ', claim.since, claim.holder, claim.ends, claim.expires)
    .. claim.message
end

-- Ends a claim's lease. A fence that an earlier holder made stays, for that one's token.
local function release_claim(claim)
  claim.since = claim.since ~= claim.holder and claim.since or 0
  claim.holder, claim.ends = 0, 0
end

-- With `announce`, wakes the waiters for the range that was read, if there was anything to wait for.
local function save_claims(claims, announce)
  in_batches('HDEL', KEYS[2], claims.dropped)
  in_batches('HSET', KEYS[2], claims.changed)
  if claims.dropped[1] and redis.call('HLEN', KEYS[2]) <= 2 then
    redis.call('DEL', KEYS[2])
  elseif claims.latest > 0 and redis.call('PTTL', KEYS[2]) < claims.latest - now_millis() then
    redis.call('PEXPIRE', KEYS[2], whole(claims.latest - now_millis()))
  end
  if announce and (claims.changed[1] or claims.dropped[1]) then
    redis.pcall('PUBLISH', KEYS[2], claims.range)
  end
end

-- One look for BUCKETGET: the buckets that are cached, and a lease on each run of the others.
-- KEYS   series, claims, buckets..., [ledger]
-- ARGV   id names the claims if there are none yet. length is a lease's ('0': take none), and horizon how long a bucket
--        must still live, in milliseconds. required is what the series' rule demands of a bucket. in_hand has a '1'
--        at the position of each bucket that the caller has already. is_waiting spares a reply without a lease its buckets
-- Reply  {'hit', 'miss', 'busy' or 'free' (a lease was not taken), milliseconds until a lease ends, {bucket or ''...},
--         {{first position, last position, token or ''}...}}, or {'failed', message}

-- The runs of missing buckets. One is `taken` if it is not to be leased.
local function find_gaps(missing, claims, count)
  local gaps, free, wait = {}, 0, 1000
  for i = 1, count do
    if missing[i] then
      local taken, gap = is_live(claims[i]), gaps[#gaps]
      if taken and claims[i].holder < 0 then
        return nil, claims[i].message
      elseif taken then
        wait = math.min(wait, claims[i].ends - now_millis())
      end
      taken = taken or missing[i] == 'withheld'
      free = free + (taken and 0 or 1)
      if gap and gap[2] == i - 1 and gap.taken == taken then
        gap[2] = i
      else
        gaps[#gaps + 1] = { i, i, '', taken = taken }
      end
    end
  end
  return gaps, free, wait
end

local function grant(claims, gaps, free, id, width, start, length)
  local epoch, birth = birth_now(redis.call)
  -- Each reply has a block of serials to itself, by which its leases count as one load.
  local serial = claims.serial - claims.serial % 16384 + 16384
  id = claims.id or id
  redis.call('HSET', KEYS[2], 'id', '1 ' .. id, 'serial', whole(serial + #gaps))
  -- Abandoned claims would pile up in a series that is never idle, so each grant clears some.
  local sample = redis.call('HRANDFIELD', KEYS[2], free + 4, 'WITHVALUES')
  for i = 1, #sample, 2 do
    if string.find(sample[i], ':') and not decode_claim(sample[i + 1]) then
      claims.dropped[#claims.dropped + 1] = sample[i]
    end
  end
  for _, gap in ipairs(gaps) do
    if not gap.taken then
      serial = serial + 1
      for i = gap[1], gap[2] do
        local claim = claims[i] or { since = 0, expires = 0 }
        claim.since = claim.since > 0 and claim.since or serial
        claim.holder, claim.ends, claim.message = serial, now_millis() + length, ''
        put_claim(claims, i, claim)
      end
      gap[3] = table.concat({ 'b', id, whole(serial), width, whole(start + (gap[1] - 1) * claims.step),
        whole(start + gap[2] * claims.step), whole(now_millis()), length, epoch, birth }, '.')
    end
  end
  save_claims(claims)
end

local function run(width, start, count, id, length, required, horizon, in_hand, is_waiting)
  count, horizon = count + 0, horizon + 0
  local buckets = in_batches('MGET', nil, KEYS, 3, count + 2)
  local verdicts, missing = judge_buckets(buckets, required), {}
  for i = 1, count do
    local ttl = verdicts[i] and horizon > 0 and redis.call('PTTL', KEYS[i + 2]) or -1
    if not verdicts[i] or ttl >= 0 and ttl < horizon then
      missing[i] = string.byte(in_hand, i) ~= 49 and (buckets[i] and in_transaction() and 'withheld' or 'absent') or nil
      buckets[i] = ''
    end
  end

  local status, gaps, wait = 'hit', {}, 0
  if next(missing) then
    local claims = read_claims(width, start, count)
    local free
    gaps, free, wait = find_gaps(missing, claims, count)
    if not gaps then
      return { 'failed', free }
    end
    status = free == 0 and 'busy' or length == '0' and 'free' or 'miss'
    if status == 'miss' then
      grant(claims, gaps, free, id, width, start, length)
    elseif is_waiting == '1' then
      return { status, wait }
    end
  end
  for i = 1, count do
    if verdicts[i] == 'aging' then
      redis.pcall('SETRANGE', KEYS[i + 2], 19, sixteen_digits(scores.last))
    end
  end
  return { status, wait, buckets, gaps }
end

return attempt(run, unpack(ARGV, 3, 11))

-- BUCKETSET.
-- KEYS   series, claims, buckets..., [ledger]
-- ARGV   open, closed and settle are milliseconds, and a life of -1 has no end. ends has the second at which each bucket
--        ends. id is '*', or it and those after it are the token's. Each bucket's records follow
-- Reply  {'stored' or 'refused' (if any was), of how many buckets the token's lease ended, how many were stored}
local function run(width, start, count, tags, open, closed, settle, ends, id, serial, from, to, granted, epoch, birth)
  local RECORDS = 17
  local forced = id == '*'
  local valid = forced or is_valid(tags, epoch, birth)
  if valid and has_tags(tags) then
    -- No tag has been invalidated since the grant, so the buckets are as good as ones that are born now.
    epoch, birth = birth_now(redis.call)
  end
  local claims = read_claims(width, start, count + 0)
  local header = '1 ' .. sixteen_digits(epoch) .. ' ' .. sixteen_digits(birth) .. ' ' .. #tags .. ':' .. tags
  local settled, next_end = (forced and now_millis() or granted) - settle, string.gmatch(ends, '%S+')
  local status, ended, stored = 'stored', 0, 0
  serial = serial + 0
  for i = 1, count do
    local claim, key, its_end, after = claims[i], KEYS[i + 2], next_end() * 1000, start + i * claims.step
    local known = claim and claims.id == id and after > from + 0 and after <= to + 0
    local good = forced or valid and known and claim.since > 0 and claim.since <= serial
    local life = closed
    if its_end > settled then
      -- An open bucket goes once a new load would close it, but stays for the second in which its waiters read it.
      local unsettled = math.max(its_end + settle - now_millis(), 1000)
      life = unsettled < open + 0 and whole(unsettled) or open
    end
    if not good then
      status = 'refused'
    elseif life == '0' then
      redis.call('UNLINK', key)
    elseif life == '-1' then
      stored = stored + 1
      redis.call('SET', key, header .. ARGV[RECORDS + i])
    else
      stored = stored + 1
      redis.call('SET', key, header .. ARGV[RECORDS + i], 'PX', life)
    end
    local is_mine = known and claim.holder == serial
    if is_mine then
      ended = ended + 1
      release_claim(claim)
    end
    if claim and (good or is_mine) then
      claim.since = good and 0 or claim.since
      put_claim(claims, i, claim)
    end
  end
  save_claims(claims, true)
  return { status, ended, stored }
end

return attempt(run, unpack(ARGV, 3, 17))

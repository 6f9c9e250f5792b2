-- BUCKETDEL.
-- KEYS   series, claims, buckets..., [ledger]
-- Reply  how many were cached
local function run(width, start, count)
  count = count + 0
  local cached = 0
  for _, verdict in ipairs(judge_buckets(in_batches('MGET', nil, KEYS, 3, count + 2), '')) do
    cached = cached + (verdict and 1 or 0)
  end
  in_batches('UNLINK', nil, KEYS, 3, count + 2)
  local claims = read_claims(width, start, count)
  for position = 1, count do
    if claims[position] then
      claims[position].since = 0
      put_claim(claims, position, claims[position])
    end
  end
  save_claims(claims)
  return cached
end

return attempt(run, unpack(ARGV, 3))

-- The tags on some entries and buckets. A transaction on a Cluster needs their stamps beforehand.
-- KEYS   any
-- Reply  packed tags
local seen, found = {}, {}
for _, key in ipairs(KEYS) do
  local kind, tags = redis.call('TYPE', key).ok, nil
  if kind == 'hash' and redis.call('HGET', key, 'larder') == '1' then
    tags = redis.call('HGET', key, 'tags')
  elseif kind == 'string' and string.find(key, '^larder:{....}b:') then
    tags = bucket_header(redis.call('GET', key))
  end
  if tags and not seen[tags] then
    seen[tags], found[#found + 1] = true, tags
  end
end
return table.concat(found)

-- The stamps of a list of tags, as text, and false for one that is not in the ledger. nil without the facts.
return function(tags)
  local known = require("lib.ledger").stamps
  if known then
    local stamps = {}
    for i, tag in ipairs(tags) do
      if not known[tag] then
        return nil
      end
      stamps[i] = known[tag]
    end
    return stamps
  elseif tags[1] and not tags[1000] then
    return redis.call('ZMSCORE', KEYS[#KEYS], unpack(tags))
  end
  return require("lib.in_batches")('ZMSCORE', KEYS[#KEYS], tags)
end

-- Copies what a script in another Cluster slot needs of the ledger.
-- KEYS   ledger
-- ARGV   wanted are members, packed
-- Reply  a packed list of each member with its score, the four facts first
local function run(wanted)
  open_ledger(redis.pcall)
  local members, items = unpack_list('5:epoch4:last4:mark5:floor' .. wanted), {}
  read_scores(members)
  for i, member in ipairs(members) do
    items[2 * i - 1], items[2 * i] = member, whole(scores[member])
  end
  return pack_list(items)
end

return run(unpack(ARGV, 3))

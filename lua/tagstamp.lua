-- TAGSTAMP.
-- KEYS   ledger
-- Reply  the stamp, in microseconds
local function run(tag)
  open_ledger(redis.call)
  read_scores({ 'floor', tag })
  return whole(math.max(scores.floor, scores[tag]))
end

return run(unpack(ARGV, 3))

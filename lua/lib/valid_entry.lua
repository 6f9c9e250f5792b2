-- Reads a key for serving. Gives what it holds if that is valid, or else false, with what it holds
-- as the second result. Gives nil and the script's whole reply if the script cannot go on.
-- A valid result has `left`: milliseconds of freshness, -1 for no end, 0 once it is stale.
local clock = require("lib.clock")
local ledger = require("lib.ledger")
local read_entry = require("lib.entry")
local whole = require("lib.whole")

return function(key)
  local held = read_entry(key)
  if not held then
    return false
  elseif held.kind == 'foreign' then
    return nil, redis.error_reply('WRONGTYPE Operation against a key holding the wrong kind of value')
  end
  local valid = ledger.judge(held.tags, held.epoch, held.birth)
  if valid == nil then
    return nil, { 'needs', held.tags }
  elseif not valid then
    -- Ends the old epoch for good, in case the server that wrote it becomes the primary again.
    if ledger.view().outdated then
      ledger.open(redis.pcall)
    end
    return false, held
  end
  -- Keeps an entry that is being read ahead of the rising floor.
  if held.tags ~= '' and held.birth + 0 < ledger.view().mark then
    held.birth = whole(ledger.view().last)
    redis.pcall('HSET', key, 'birth', held.birth)
  end
  held.left = redis.call('PTTL', key)
  if held.kind == 'string' then
    held.left = held.left == 0 and 1 or held.left
  elseif held.fresh > 0 then
    held.left = math.max(0, math.min(held.fresh - clock.millis(), held.left < 0 and math.huge or held.left))
  end
  return held
end

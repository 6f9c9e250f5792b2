-- INVALIDATE.
-- ARGV   tags are packed; bound is how many the ledger keeps
-- Reply  the stamp, in microseconds

-- Gives the stamp, unless `call` is redis.pcall and Redis refuses.
local function record(call, tags)
  local key, ledger = KEYS[#KEYS], require("lib.open_ledger")(call)
  local last = math.max(ledger.last + 1, require("lib.clock").micros)
  local stamp = require("lib.whole")(last)
  if ledger.epoch == 0 or type(call('ZADD', key, '-' .. stamp, 'last', stamp, tags[1])) ~= 'number' then
    return nil
  end
  ledger.last = last
  if tags[2] then
    local members = {}
    for i = 2, #tags do
      members[2 * i - 3], members[2 * i - 2] = stamp, tags[i]
    end
    require("lib.in_batches")('ZADD', key, members)
  end
  return stamp
end

local function run(_, tags, bound)
  tags = require("lib.unpack_list")(tags)
  local stamp = record(redis.pcall, tags)
  if not stamp then
    -- The ledger is bounded, and like DEL this must work when memory is short.
    require("lib.write_anyway")('ZREMRANGEBYRANK', KEYS[#KEYS], 1, 0)
    stamp = record(redis.call, tags)
  end
  local members = redis.call('ZCARD', KEYS[#KEYS])
  if members > bound / 4 then
    require("lib.trim_ledger")(members, bound + 0)
  end
  return stamp
end

return { keys = 0, arguments = 2, run = run }

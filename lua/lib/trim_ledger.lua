-- Raises the mark and the floor of a ledger with this many members, and keeps only its `bound` newest tags.
local ledger = require("lib.ledger")
local whole = require("lib.whole")

local key, FACTS = KEYS[#KEYS], 7

-- Records, as a fact, the stamp of the tag that has this many newer ones. A fact never goes back.
local function raise_fact(name, present, newer)
  local rank = whole(-newer - 1)
  local stamp = redis.call('ZRANGE', key, rank, rank, 'WITHSCORES')[2] + 0
  if stamp > present then
    ledger[name] = stamp
    redis.call('ZADD', key, whole(-stamp), name)
  end
end

return function(members, bound)
  local count, quarter = members - FACTS, math.floor(bound / 4)
  if count > quarter then
    raise_fact('mark', ledger.mark, quarter)
  end
  -- Whatever was born before a forgotten tag's stamp might carry that tag.
  if count > bound then
    raise_fact('floor', require("lib.floor")(), bound)
    redis.call('ZREMRANGEBYRANK', key, FACTS, whole(-bound - 1))
  end
end

-- INVALIDATE.
-- KEYS   ledger
-- ARGV   random, ledger source, how many tags the ledger keeps, tags...
-- Reply  the stamp, in microseconds
local clock = require("lib.clock")
local ledger = require("lib.ledger")
local whole = require("lib.whole")

local key, bound = ledger.key, ARGV[3] + 0
-- A full Redis lets a script go on once it has run a write, even one that removes nothing. The ledger
-- is bounded, and like DEL this must work when memory is short.
redis.call('ZREMRANGEBYRANK', key, 1, 0)
local stamp = whole(math.max(ledger.open(redis.call).last + 1, clock.micros()))
redis.call('ZADD', key, '-' .. stamp, 'last')
for i = 4, #ARGV do
  redis.call('ZADD', key, stamp, ARGV[i])
end

-- Records, as a fact, the stamp of the tag that has this many newer ones. A fact never goes back.
local function set_fact(name, newer)
  local rank = whole(-newer - 1)
  redis.call('ZADD', key, 'LT', whole(-redis.call('ZRANGE', key, rank, rank, 'WITHSCORES')[2]), name)
end

local count, quarter = redis.call('ZCARD', key) - ledger.facts, math.floor(bound / 4)
if count > quarter then
  set_fact('mark', quarter)
end
-- Whatever was born before a forgotten tag's stamp might carry that tag.
if count > bound then
  set_fact('floor', bound)
  redis.call('ZREMRANGEBYRANK', key, ledger.facts, whole(-bound - 1))
end
return stamp

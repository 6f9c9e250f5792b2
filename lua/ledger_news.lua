-- What a near cache must learn of the ledger. Reading it makes Redis report the next change.
-- KEYS   ledger
-- ARGV   random, ledger source, the last stamp known, the most tags to give
-- Reply  {epoch, floor, last, mark, {tag, stamp, ...}}
local ledger = require("lib.ledger")

local view, news = ledger.view(), {}
if ARGV[3] ~= '0' then
  news = redis.call('ZRANGEBYSCORE', ledger.key, '(' .. ARGV[3], '+inf', 'WITHSCORES', 'LIMIT', 0, ARGV[4])
end
for i = 2, #news, 2 do
  news[i] = news[i] + 0
end
return { view.epoch, view.floor, view.last, view.mark, news }

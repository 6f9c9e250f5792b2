-- Copies what a script in another Cluster slot needs of the ledger.
-- KEYS   ledger
-- ARGV   random, ledger source, packed tags, '1' to start a ledger if there is none
-- Reply  a packed list: epoch, floor, last, mark, and each tag with its stamp
local ledger = require("lib.ledger")
local unpack_list = require("lib.unpack_list")
local whole = require("lib.whole")

local view = ARGV[4] == '1' and ledger.open(redis.pcall) or ledger.view()
local tags = unpack_list(ARGV[3])
local items = { whole(view.epoch), whole(view.floor), whole(view.last), whole(view.mark) }
for i, stamp in ipairs(ledger.stamps(tags)) do
  items[#items + 1] = tags[i]
  items[#items + 1] = whole(stamp)
end
for i, item in ipairs(items) do
  items[i] = #item .. ':' .. item
end
return table.concat(items)

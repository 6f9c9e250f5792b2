-- Copies what a script in another Cluster slot needs of the ledger.
-- KEYS   ledger
-- ARGV   random, ledger source, tags (packed), may_start ('1' to start a ledger if there is none)
-- Reply  a packed list: epoch, floor, last, mark, and each tag with its stamp
local floor = require("lib.floor")
local unpack_list = require("lib.unpack_list")
local whole = require("lib.whole")

local tags, may_start = unpack(ARGV, 3)

local ledger = may_start == '1' and require("lib.open_ledger")(redis.pcall) or require("lib.ledger")
local items = { whole(ledger.epoch), whole(floor()), whole(ledger.last), whole(ledger.mark) }
local list = unpack_list(tags)
for i, stamp in ipairs(require("lib.stamps")(list)) do
  items[#items + 1] = list[i]
  items[#items + 1] = whole((stamp or 0) + 0)
end
for i, item in ipairs(items) do
  items[i] = #item .. ':' .. item
end
return table.concat(items)

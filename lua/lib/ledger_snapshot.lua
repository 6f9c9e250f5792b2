-- What lib.ledger is on a Cluster: the snapshot in ARGV[2], with the stamps of some tags.
local items = require("lib.unpack_list")(string.sub(ARGV[2], 2))

local stamps = {}
for i = 5, #items, 2 do
  stamps[items[i]] = items[i + 1]
end
return { epoch = items[1] + 0, floor = items[2] + 0, last = items[3] + 0, mark = items[4] + 0, stamps = stamps }

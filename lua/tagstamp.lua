-- TAGSTAMP.
-- KEYS   ledger
-- ARGV   random, ledger source, tag
-- Reply  the stamp, in microseconds
local floor = require("lib.floor")
local open_ledger = require("lib.open_ledger")
local stamps = require("lib.stamps")
local whole = require("lib.whole")

local tag = unpack(ARGV, 3)

open_ledger(redis.call)
return whole(math.max(floor(), (stamps({ tag })[1] or 0) + 0))

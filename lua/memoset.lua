-- MEMOSET.
-- KEYS   key, note, lease, fence, [ledger]
-- ARGV   random, ledger source, the token's five parts, value, ttl, stale, tags
-- Reply  {'stored'}, {'refused'} or {'needs', tags}
local finish_load = require("lib.finish_load")
local store = require("lib.store")

return finish_load({ value = ARGV[8], ttl = ARGV[9], stale = ARGV[10], tags = ARGV[11] }, store)

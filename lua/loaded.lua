-- Stores what larder loaded from an origin: a value with its mtime, or that there is no such thing.
-- KEYS   key, note, lease, fence, [ledger]
-- ARGV   random, ledger source, the token's five parts, value, ttl, stale, tags,
--        mtime or '*' or 'absent', the value's digest, validators
-- Reply  {'stored'}, {'refused'} or {'needs', tags}
local finish_load = require("lib.finish_load")
local lease = require("lib.lease")
local mtime = require("lib.mtime")
local read_entry = require("lib.entry")
local store = require("lib.store")

local function store_absence(new)
  if new.ttl ~= '0' then
    redis.call('SET', KEYS[2], '1 a ' .. new.epoch .. ' ' .. new.birth .. ' ' .. new.tags, 'PX', new.ttl)
  end
  redis.call('UNLINK', KEYS[1], lease.fence)
  lease.announce()
end

local function store_value(new)
  local previous = mtime.recall(read_entry(KEYS[1]))
  if new.given == '*' then
    new.given = previous and mtime.same(previous, new) and previous.given or mtime.now()
  end
  new.mtime = mtime.settle(previous, new)
  store(new)
end

local new = { value = ARGV[8], ttl = ARGV[9], stale = ARGV[10], tags = ARGV[11], given = ARGV[12], digest = ARGV[13],
  validators = ARGV[14] }
return finish_load(new, new.given == 'absent' and store_absence or store_value)

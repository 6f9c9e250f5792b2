-- MTSET.
-- KEYS   key, note, lease, fence, [ledger]
-- ARGV   random, ledger source, value, ttl, stale, tags, mtime or '*', the value's digest
-- Reply  {'stored', mtime}, {'refused'} or {'needs', tags}
local clock = require("lib.clock")
local ledger = require("lib.ledger")
local mtime = require("lib.mtime")
local read_entry = require("lib.entry")
local store = require("lib.store")
local whole = require("lib.whole")

local new = { value = ARGV[3], ttl = ARGV[4], stale = ARGV[5], tags = ARGV[6], given = ARGV[7], digest = ARGV[8],
  epoch = '0', birth = '0' }
local previous = mtime.recall(read_entry(KEYS[1]))

if new.given == '*' then
  new.given = mtime.now()
  if previous and previous.mtime >= new.given then
    new.given = mtime.after(previous.mtime)
  end
elseif previous and previous.given > new.given then
  -- Hashing is slow here, so only a write that is about to be refused pays for it.
  local valid = previous.noted and redis.sha1hex(previous.value) == previous.noted
  if not previous.noted then
    valid = (previous.fresh == 0 or previous.fresh > clock.millis())
      and ledger.judge(previous.tags, previous.epoch, previous.birth)
  end
  if valid ~= false then
    return valid and { 'refused' } or { 'needs', previous.tags }
  end
end

if new.tags ~= '' then
  local view = ledger.open(redis.call)
  if not view then
    return { 'needs', new.tags }
  end
  new.epoch, new.birth = whole(view.epoch), whole(view.last)
end
new.mtime = mtime.settle(previous, new)
store(new)
return { 'stored', new.mtime }

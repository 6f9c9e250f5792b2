-- Stores what larder loaded from an origin: a value with its mtime, or that there is no such thing.
-- KEYS   key, note, lease, fence, [ledger]
-- ARGV   random, ledger source, then as for MEMOSET; given is '*' or 'absent'
-- Reply  as for MEMOSET
local companions = require("lib.companions")
local finish_load = require("lib.finish_load")
local mtime = require("lib.mtime")
local store = require("lib.store")

local id, value, ttl, stale, tags, holder, fence, seen, epoch, birth, given, digest, validators = unpack(ARGV, 3)

local function store_absence(place, new)
  if ttl ~= '0' then
    local record = '1 a ' .. (new.epoch or '0') .. ' ' .. (new.birth or '0') .. ' ' .. tags
    redis.call('SET', place.note_key, record, 'PX', ttl)
  end
  redis.call('UNLINK', place.key, place.fence_key)
  if place.ends_lease then
    redis.call('DEL', place.lease_key)
  end
  redis.pcall('PUBLISH', place.lease_key, '')
end

-- Its mtime is the time at which its body was seen to change.
local function store_value(place, new, held)
  local previous = mtime.recall(place, held)
  new.given = previous and mtime.same(place, previous, new) and previous.given or mtime.now()
  new.mtime = mtime.settle(place, previous, new)
  store(place, new, held)
end

local new = { id = id, value = value, ttl = ttl, stale = stale, tags = tags, digest = digest, validators = validators }
local write = given == 'absent' and store_absence or store_value
return finish_load(companions(1), new, write, holder, fence, seen, epoch, birth)

-- Stores what larder loaded from an origin: a value with its mtime, or that there is no such thing.
-- KEYS   key, note, lease, fence, remembered mtime, [ledger]
-- ARGV   random, ledger source, then as for MEMOSET; given is an mtime, '*' or 'absent', and lasts is
--        for how many milliseconds the mtime is remembered ('0': not at all)
-- Reply  as for MEMOSET
local companions = require("lib.companions")
local finish_load = require("lib.finish_load")
local mtime = require("lib.mtime")
local store = require("lib.store")

local id, value, ttl, stale, tags, holder, fence, seen, epoch, birth, given, digest, validators, lasts = unpack(ARGV, 3)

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

-- The last value that a client may hold: the key's own, or a loaded one that has since expired or been deleted.
local function last_value(place, held)
  local own = mtime.recall(place, held)
  local loaded = { is_gone = true }
  loaded.given, loaded.mtime, loaded.noted = mtime.in_note(lasts ~= '0' and redis.call('GET', KEYS[5]))
  return loaded.mtime and not (own and own.mtime >= loaded.mtime) and loaded or own
end

local function store_value(place, new, held)
  local previous = last_value(place, held)
  if given == '*' then
    new.given = previous and mtime.same(place, previous, new) and previous.given or mtime.now()
  end
  new.mtime = mtime.settle(place, previous, new)
  store(place, new, held)
  if lasts ~= '0' then
    redis.call('SET', KEYS[5], mtime.note(new.given, new.mtime, digest), 'PX', lasts)
  end
end

local new = { id = id, value = value, ttl = ttl, stale = stale, tags = tags, given = given, digest = digest,
  validators = validators }
local write = given == 'absent' and store_absence or store_value
return finish_load(companions(1), new, write, holder, fence, seen, epoch, birth)

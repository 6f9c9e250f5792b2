-- Reads a key for MTGET, and for the near cache. The proxy reads most plain strings without it.
-- KEYS   key, note, [ledger]
-- ARGV   random, ledger source
-- Reply  {'string', value, note, ttl}: the proxy checks the note's digest
--        {'entry', value, mtime, freshness left, tags, epoch, birth, the ledger's last stamp}
--        {'none'} or {'needs', tags}
local found = redis.call('MGET', KEYS[1], KEYS[2])
if found[1] then
  local month, ttl, noted = 2592000000, redis.call('PTTL', KEYS[1]), found[2] and redis.call('PTTL', KEYS[2])
  -- The note follows its key's expiry. Not on every read: each write empties near caches.
  if noted and (ttl < 0 and noted < month / 2 or ttl > 0 and math.abs(ttl - noted) > 1000) then
    redis.pcall('PEXPIRE', KEYS[2], string.format('%.0f', ttl < 0 and month or ttl))
  end
  return { 'string', found[1], found[2] or '', ttl }
end

local ledger = require("lib.ledger")
local valid_entry = require("lib.valid_entry")

local held, reply = valid_entry(KEYS[1])
if held == nil then
  return reply
elseif not held then
  return { 'none' }
end
local last = held.tags ~= '' and ledger.view().last or 0
return { 'entry', held.value, held.mtime or '', held.left, held.tags, held.epoch, held.birth, last }

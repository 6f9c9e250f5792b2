-- One look for MEMOGET: the value, or else a lease if nobody holds one.
-- KEYS   key, note, lease, fence, [ledger]
-- ARGV   random, ledger source, lease length, '1' if larder loads this key itself,
--        how many milliseconds a value must still be fresh for
-- Reply  {'hit', value}, {'stale', value}, {'refresh', value, token, validators}, {'miss', '', token},
--        {'busy', milliseconds left}, {'failed', message}, {'absent'} or {'needs', tags}
local ledger = require("lib.ledger")
local valid_entry = require("lib.valid_entry")

local length, horizon = ARGV[3], ARGV[5] + 0
local held, other = valid_entry(KEYS[1])
if held == nil then
  return other
elseif held and (held.left < 0 or held.left > horizon) then
  return { 'hit', held.value }
elseif other and ledger.in_transaction then
  return { 'busy', 0 }
end

local companions = require("lib.companions")

if not held and ARGV[4] == '1' then
  local epoch, birth, tags = string.match(companions.note or '', '^1 a (%d+) (%d+) (.*)$')
  local absent = tags ~= nil and ledger.judge(tags, epoch, birth)
  if absent ~= false then
    return absent and { 'absent' } or { 'needs', tags }
  end
end

local lease = require("lib.lease")
local whole = require("lib.whole")

local holder, left, _, message = lease.read()
if left > 0 then
  return held and { 'stale', held.value } or holder == '-' and { 'failed', message } or { 'busy', left }
end

-- A full Redis grants no lease, but still serves what it has.
local call = held and redis.pcall or redis.call
local view = ledger.open(call)
if not view then
  return { 'needs', '' }
elseif lease.write(call, ARGV[1], length).err then
  return { 'stale', held.value }
end
local fence = string.match(companions.fence or '', '^1 (%d+)$')
if not fence then
  fence = ARGV[1]
  redis.call('SET', lease.fence, '1 ' .. fence)
end
lease.extend_fence(length)

local present = held or other
local seen = present and (present.id or redis.sha1hex(present.value)) or '0'
local token = table.concat({ 'k', ARGV[1], fence, seen, whole(view.epoch), whole(view.last) }, '.')
return held and { 'refresh', held.value, token, held.validators or '' } or { 'miss', '', token }

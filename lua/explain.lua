-- LARDER EXPLAIN. Writes nothing.
-- KEYS   key, note, lease, fence, [ledger]
-- ARGV   random, ledger source
-- Reply  {'facts', {name, value, ...}} or {'needs', tags}
local clock = require("lib.clock")
local companions = require("lib.companions")
local describe = require("lib.describe")
local entry = require("lib.entry")
local judge = require("lib.judge")
local lease = require("lib.lease")
local mtime = require("lib.mtime")

local place = companions(1)
local held, facts = describe(place.key), {}
local function fact(name, value)
  if value then
    facts[#facts + 1] = name
    facts[#facts + 1] = value
  end
end

if not held then
  local epoch, birth, tags = string.match(place.note or '', '^1 a (%d+) (%d+) (.*)$')
  held = { kind = tags and 'absence' or 'nothing', tags = tags, epoch = epoch, birth = birth }
elseif held.kind == 'entry' then
  entry.complete(place.key, held)
end
fact('kind', held.kind)
fact('type', held.type)
fact('size', (held.kind == 'string' or held.kind == 'entry') and #entry.value(place.key, held))
fact('ttl', redis.call('PTTL', held.kind == 'absence' and place.note_key or place.key))
fact('fresh', held.fresh and held.fresh > 0 and math.max(0, held.fresh - clock.millis))

if held.value and mtime.recall(place, held) then
  local overwritten = held.noted and held.noted ~= redis.sha1hex(held.value)
  fact(overwritten and 'overwritten' or 'mtime', held.mtime)
end

if held.tags then
  local valid, tag, stamp = judge(held.tags, held.epoch, held.birth)
  if valid == nil then
    return { 'needs', held.tags }
  end
  fact('tags', held.tags)
  if not valid then
    fact('invalid', tag and 'tag' or require("lib.ledger").epoch == held.epoch + 0 and 'floor' or 'epoch')
  end
  fact('tag', tag)
  fact('stamp', stamp)
end

local holder, left, _, message = lease.read(place)
if left > 0 then
  fact('lease', left)
  fact('error', holder == '-' and message)
  fact('voided', holder ~= '-' and not place.fence and 1)
end
return { 'facts', facts }

-- A series' leases: one hash (KEYS[2]) with a claim for each bucket that is being loaded.
--
-- Tokens carry the hash's id and a rising serial. A claim has `holder` (a serial; 0: nobody; -1: a
-- back-off, with `message`) and `ends`, which are the lease, and `since`, which is the fence: tokens
-- from that serial on may store the bucket, and none may once it is 0.
local clock = require("lib.clock")
local in_batches = require("lib.in_batches")

local claims = { key = KEYS[2] }
local grace, fields, changed, dropped, latest = 300000, {}, {}, {}, 0
local range

local function decode(text)
  local since, holder, ends, expires, message = string.match(text or '', '^(%d+) (%S+) (%d+) (%d+) (.*)$')
  if since and expires + 0 > clock.millis then
    return { since = since + 0, holder = holder + 0, ends = ends + 0, expires = expires + 0, message = message }
  end
end

-- The claims on `count` buckets, by position. Also sets claims.id and claims.serial.
function claims.read(width, start, count)
  local facts, found = redis.call('HMGET', claims.key, 'id', 'serial'), {}
  claims.id, claims.serial = string.match(facts[1] or '', '^1 (%d+)$'), (facts[2] or 0) + 0
  range = string.format('%s %s %.0f', width, start, start + count * width)
  for i = 1, count do
    fields[i] = string.format('%s:%.0f', width, start + (i - 1) * width)
  end
  for i, text in ipairs(claims.id and in_batches('HMGET', claims.key, fields) or {}) do
    found[i] = decode(text)
  end
  return found
end

function claims.is_live(claim)
  return claim ~= nil and claim.ends > clock.millis
end

-- Notes a changed claim for claims.save.
function claims.put(position, claim)
  if claim.since == 0 and not claims.is_live(claim) then
    dropped[#dropped + 1] = fields[position]
    return
  end
  claim.expires = math.max(claim.expires, claim.ends + grace)
  latest = math.max(latest, claim.expires)
  changed[#changed + 1] = fields[position]
  changed[#changed + 1] = string.format('%.0f %.0f %.0f %.0f ', claim.since, claim.holder, claim.ends, claim.expires)
    .. claim.message
end

-- Abandoned claims would pile up in a series that is never idle, so each grant clears some.
function claims.sweep(count)
  local sample = redis.call('HRANDFIELD', claims.key, count + 4, 'WITHVALUES')
  for i = 1, #sample, 2 do
    if string.find(sample[i], ':') and not decode(sample[i + 1]) then
      dropped[#dropped + 1] = sample[i]
    end
  end
end

function claims.save()
  in_batches('HDEL', claims.key, dropped)
  in_batches('HSET', claims.key, changed)
  if #dropped > 0 and redis.call('HLEN', claims.key) <= 2 then
    redis.call('DEL', claims.key)
  elseif latest > 0 and redis.call('PTTL', claims.key) < latest - clock.millis then
    redis.call('PEXPIRE', claims.key, string.format('%.0f', latest - clock.millis))
  end
end

-- Saves, and wakes the waiters for the range that was read, if there was anything to wait for.
function claims.save_and_announce()
  claims.save()
  if #changed + #dropped > 0 then
    redis.pcall('PUBLISH', claims.key, range)
  end
end

return claims

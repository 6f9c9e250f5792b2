-- A key's lease (KEYS[3]) says who is loading. Its fence (KEYS[4]) says whose result may still be
-- stored: every token carries the fence that it found, and a store or a DEL removes the fence.
local clock = require("lib.clock")
local companions = require("lib.companions")
local whole = require("lib.whole")

local lease = { key = KEYS[3], fence = KEYS[4], grace = 300000 }

-- The latest holder ('-' during a back-off), milliseconds left, the lease's length, and the error.
function lease.read()
  local holder, ends, length, message = string.match(companions.lease or '', '^1 (%S+) (%d+) (%d+) (.*)$')
  return holder, holder and ends - clock.millis() or 0, length, message
end

-- Unlike read, this needs no call for the time.
function lease.is_held_by(holder)
  return string.match(companions.lease or '', '^1 (%S+) ') == holder
end

-- The record outlives the lease, so that a holder that nobody has replaced can renew it late.
function lease.write(call, holder, length, message)
  local record = '1 ' .. holder .. ' ' .. whole(clock.millis() + length) .. ' ' .. length .. ' ' .. (message or '')
  return call('SET', lease.key, record, 'PX', whole(length + (message and 0 or lease.grace)))
end

function lease.extend_fence(length)
  local left = redis.call('PTTL', lease.fence)
  if left ~= -2 and left < length + lease.grace then
    redis.call('PEXPIRE', lease.fence, whole(length + lease.grace))
  end
end

-- A user may have no channels; the waiters then find out by looking.
function lease.announce()
  redis.pcall('PUBLISH', lease.key, '')
end

return lease

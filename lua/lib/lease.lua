-- A key's lease says who is loading. Its fence says whose result may still be stored: every token
-- carries the fence that it found, and a store or a DEL removes the fence.
local now = require("lib.clock").millis

-- A lease's record outlives it by this many milliseconds, so that a holder that nobody has replaced can renew it late.
local GRACE = 300000

-- The latest holder ('-' during a back-off), milliseconds left, the lease's length, and the error.
local function read(place)
  if not place.lease then
    return nil, 0
  end
  local holder, ends, length, message = string.match(place.lease, '^1 (%S+) (%d+) (%d+) (.*)$')
  return holder, holder and ends - now or 0, length, message
end

-- Gives the record's life, or false if `call` is redis.pcall and Redis refuses.
local function write(place, call, holder, length, message)
  local refusal, whole = require("lib.memory").refusal, require("lib.whole")
  if refusal then
    return call ~= redis.pcall and error(refusal)
  end
  local record = '1 ' .. holder .. ' ' .. whole(now + length) .. ' ' .. length .. ' ' .. (message or '')
  local life = message and length or whole(length + GRACE)
  return not call('SET', place.lease_key, record, 'PX', life).err and life
end

-- Makes the fence last for `life`, and gives its number. If there is none, it is made with the number `id`, if given.
local function keep_fence(place, life, id)
  local number = place.fence and string.match(place.fence, '^1 (%d+)$')
  if not number and id then
    redis.call('SET', place.fence_key, '1 ' .. id, 'PX', life)
  elseif number and redis.call('PTTL', place.fence_key) < life + 0 then
    redis.call('PEXPIRE', place.fence_key, life)
  end
  return number or id
end

return { read = read, write = write, keep_fence = keep_fence }

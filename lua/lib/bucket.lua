-- A bucket is one string: '1 EPOCH BIRTH LENGTH:TAGS', then records that only the proxy looks into.
local bucket = {}

local function fixed(number)
  return string.format('%016.0f', number)
end

-- Its packed tags, epoch and birth, or nil if this is no bucket.
function bucket.header(stored)
  local epoch, birth, length, start = string.match(stored, '^1 (%d+) (%d+) (%d+):()')
  return epoch and string.sub(stored, start, start + length - 1), epoch, birth
end

function bucket.new_header(tags, epoch, birth)
  return '1 ' .. fixed(epoch) .. ' ' .. fixed(birth) .. ' ' .. #tags .. ':' .. tags
end

function bucket.renew_birth(key, birth)
  redis.pcall('SETRANGE', key, 19, fixed(birth))
end

return bucket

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

local unjudged, is_listed = {}, {}
-- Thousands of buckets may carry one list of tags.
local latest_stamps = {}

-- Whether this is a valid bucket. If it also has tags, gives its birth.
function bucket.judge(stored)
  local tags, epoch, birth = bucket.header(stored or '')
  local valid = tags ~= nil and require("lib.judge")(tags, epoch, birth, latest_stamps)
  if valid == nil and not is_listed[tags] then
    is_listed[tags], unjudged[#unjudged + 1] = true, tags
  end
  return valid, valid and tags ~= '' and birth + 0
end

-- The script's reply, if any bucket could not be judged without a snapshot of the ledger.
function bucket.needs()
  return #unjudged > 0 and { 'needs', table.concat(unjudged) }
end

function bucket.new_header(tags, epoch, birth)
  return '1 ' .. fixed(epoch) .. ' ' .. fixed(birth) .. ' ' .. #tags .. ':' .. tags
end

function bucket.renew_birth(key, birth)
  redis.pcall('SETRANGE', key, 19, fixed(birth))
end

return bucket

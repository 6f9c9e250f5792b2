-- Ends a load: calls `write` with `new` if the token is still good, and ends the caller's lease.
-- ARGV[3..7] are the token's holder, fence, seen, epoch and birth; the holder is '*' for no token.
-- Gives the script's reply: {'stored'}, {'refused'} or {'needs', tags}.
local companions = require("lib.companions")
local lease = require("lib.lease")
local ledger = require("lib.ledger")
local whole = require("lib.whole")

-- Whether the key holds nothing, or what it held at the grant.
local function untouched(seen)
  local kind = redis.call('TYPE', KEYS[1]).ok
  if kind == 'string' then
    return #seen == 40 and redis.sha1hex(redis.call('GET', KEYS[1])) == seen
  end
  return kind == 'none' or kind == 'hash' and redis.call('HGET', KEYS[1], 'id') == seen
end

return function(new, write)
  local holder, good = ARGV[3], true
  new.epoch, new.birth = ARGV[6], ARGV[7]
  if holder ~= '*' then
    good = companions.fence == '1 ' .. ARGV[4] and untouched(ARGV[5])
      and ledger.judge(new.tags, new.epoch, new.birth)
  elseif new.tags ~= '' then
    local view = ledger.open(redis.call)
    good, new.epoch, new.birth = view and true, view and whole(view.epoch), view and whole(view.last)
  end
  if good == nil then
    return { 'needs', new.tags }
  elseif good then
    write(new)
  end
  if lease.is_held_by(holder) then
    redis.call('DEL', lease.key)
    if not good then
      lease.announce()
    end
  end
  return { good and 'stored' or 'refused' }
end

-- Ends a load: calls `write(place, new, held)` if the token is still good, and ends the caller's lease.
-- The last five arguments are the token's. Gives the reply: 1 if it stored, 0 if it refused, or {'needs', tags}.
return function(place, new, write, holder, fence, seen, epoch, birth)
  local held = require("lib.describe")(place.key)
  local forced, holds = holder == '*', held and (held.id or '') or '0'
  if held and held.kind == 'string' and #seen == 40 then
    holds = redis.sha1hex(require("lib.entry").value(place.key, held))
  end
  local good = forced or place.fence == '1 ' .. fence and holds == seen and seen ~= ''
  if good and new.tags ~= '' then
    good = forced or require("lib.judge")(new.tags, epoch, birth)
    if good then
      -- No tag has been invalidated since the grant, so the value is as good as one that is born now.
      new.epoch, new.birth = require("lib.birth")(redis.call)
      good = new.epoch
    end
  end
  if good == nil then
    return { 'needs', new.tags }
  end

  place.ends_lease = place.lease and string.match(place.lease, '^1 (%S+) ') == holder
  if good then
    write(place, new, held)
    return 1
  elseif place.ends_lease then
    require("lib.write_anyway")('UNLINK', place.lease_key)
    redis.pcall('PUBLISH', place.lease_key, '')
  end
  return 0
end

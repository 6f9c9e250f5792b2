-- Stores `new` as lib.store does, with the mtime that the rules of MTSET give it. `new.given` may be '*'.
-- Gives the key's mtime, {'refused'} or {'needs', tags}.
local mtime = require("lib.mtime")

-- Whether the value that `previous` describes is still the key's, and valid. Hashing is slow here, so
-- only a write that is about to be refused pays for it.
local function stands(key, previous)
  if previous.noted then
    return previous.kind == 'string' and redis.sha1hex(require("lib.entry").value(key, previous)) == previous.noted
  end
  local is_stale = previous.fresh > 0 and previous.fresh <= require("lib.clock").millis
  return not is_stale and require("lib.judge")(previous.tags, previous.epoch, previous.birth)
end

return function(place, new)
  local automatic = new.given == '*'
  new.given = automatic and mtime.now() or new.given
  local held = require("lib.describe")(place.key)
  local previous = mtime.recall(place, held)
  if previous and automatic and previous.mtime >= new.given then
    new.given = mtime.after(previous.mtime)
  elseif previous and previous.given > new.given then
    local valid = stands(place.key, previous)
    if valid ~= false then
      return valid and { 'refused' } or { 'needs', previous.tags }
    end
  end
  new.mtime = mtime.settle(place, previous, new)

  if new.tags ~= '' then
    new.epoch, new.birth = require("lib.birth")(redis.call)
    if not new.epoch then
      return { 'needs', new.tags }
    end
  end
  require("lib.store")(place, new, held)
  return new.mtime
end

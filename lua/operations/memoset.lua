-- MEMOSET.
-- KEYS   key, note, lease, fence
-- ARGV   holder ('*' for no token), fence, seen, epoch and birth are the token's
-- Reply  1 if it stored the value, 0 if it refused, or {'needs', tags}
local function run(at, id, value, ttl, stale, tags, holder, fence, seen, epoch, birth)
  local place = require("lib.companions")(at)
  local new = { id = id, value = value, ttl = ttl, stale = stale, tags = tags }
  return require("lib.finish_load")(place, new, require("lib.store"), holder, fence, seen, epoch, birth)
end

return { keys = 4, arguments = 10, run = run }

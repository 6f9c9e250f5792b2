-- MTSET.
-- KEYS   key, note, lease, fence
-- ARGV   given is an mtime or '*'. A value that becomes a plain string has a digest and no id; any other
--        has an id and no digest.
-- Reply  the key's mtime, {'refused'} or {'needs', tags}
local function run(at, id, value, ttl, stale, tags, given, digest)
  local new = { id = id, value = value, ttl = ttl, stale = stale, tags = tags, given = given, digest = digest }
  return require("lib.store_timed")(require("lib.companions")(at), new)
end

local function run_many(...)
  return require("lib.set_strings")(...)
end

return { keys = 4, arguments = 7, run = run, many = 1, run_many = run_many }

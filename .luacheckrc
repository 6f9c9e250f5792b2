std = "lua51"
read_globals = { "redis", "KEYS", "ARGV" }
max_line_length = 125

-- A script is sent behind the definitions of lua/lib/ that it names: see src/backend/scripts/script.rs.
local shared = { "operations", "told_time" }
local library = io.popen("cat lua/lib/*.lua")
for line in library:lines() do
  shared[#shared + 1] = line:match("^local function ([%w_]+)") or line:match("^local ([%w_]+)")
end
library:close()
files["lua"] = { globals = shared }
files["lua/lib"] = { ignore = { "211", "231" } }

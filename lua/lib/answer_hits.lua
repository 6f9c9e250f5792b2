-- The `run_many` of operations/memoget.lua, for a server that is not sharded. It answers the hits, with one call for
-- all strings, one for each entry, and one for all their tags.
local read_entry = require("lib.read_entry")

-- Locals are much quicker to reach than globals.
local keys, argv = KEYS, ARGV

-- A look has four keys and four arguments. This is how far from the first its horizon is.
local HORIZON = 3

return function(replies, answered, length, key_at, argument_at)
  local names = {}
  for i = 1, length do
    names[i] = keys[key_at + 4 * (i - 1)]
  end
  local strings, entries, lists = redis.call('MGET', unpack(names)), {}, {}
  for i = 1, length do
    if argv[argument_at + 4 * (i - 1) + HORIZON] == '0' then
      replies[answered + i] = strings[i]
      if not strings[i] then
        local f = redis.pcall('HMGET', names[i], 'larder', 'value', 'id', 'fresh', 'tags', 'epoch', 'birth')
        entries[i] = f[1] and f
        lists[#lists + 1] = f[1] == '1' and f[5] ~= '' and f[5] or nil
      end
    end
  end
  local latest = lists[1] and require("lib.latest_stamps")(lists)
  for i = 1, length do
    if entries[i] then
      local state, value = read_entry(names[i], entries[i], latest)
      replies[answered + i] = state == 'fresh' and value
    end
  end
end

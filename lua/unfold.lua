-- Runs before another script, on a server that limits a request's arguments. See src/backend/scripts/folding.rs.
-- The last two arguments are the keys and the arguments that did not fit, packed.
local more_arguments = table.remove(ARGV)
for _, key in ipairs(unpack_list(table.remove(ARGV))) do
  table.insert(KEYS, key)
end
for _, argument in ipairs(unpack_list(more_arguments)) do
  table.insert(ARGV, argument)
end

-- Runs operations of lua/operations/ one after another, so that they share one call, one look at the
-- clock and one at the ledger. Each module says how many keys and arguments its `run` takes. It may also
-- have `run_many`, for a series of at least `many`. That answers the easy ones with fewer calls, and tells
-- whether that was all. `run` gets the rest, and so also meets any error that stopped `run_many`.
-- KEYS   each operation's keys, [ledger]
-- ARGV   random, ledger source, then for each series of one operation: its name, its length, and the
--        arguments of each
-- Reply  the operation's own, or with several a list of theirs
local first, last = require(ARGV[3]), #ARGV
local is_alone = ARGV[4] == '1' and last == 4 + first.arguments
if is_alone and first.many ~= 1 then
  return first.run(1, unpack(ARGV, 5))
end

local replies, answered = { nil, nil, nil, nil }, 0
local key_at, argument_at = 1, 3
while argument_at <= last do
  local operation, length = require(ARGV[argument_at]), ARGV[argument_at + 1] + 0
  local run, keys, arguments = operation.run, operation.keys, operation.arguments
  argument_at = argument_at + 2
  local is_answered = false
  if operation.many and length >= operation.many then
    local ran, has_all = pcall(operation.run_many, replies, answered, length, key_at, argument_at)
    is_answered = ran and has_all
  end
  for i = 1, is_answered and 0 or length do
    local position, at = answered + i, argument_at + (i - 1) * arguments
    if not replies[position] then
      local ran, reply = pcall(run, key_at + (i - 1) * keys, unpack(ARGV, at, at + arguments - 1))
      replies[position] = ran and reply or require("lib.error_reply")(reply)
      -- It will be sent again, and those behind it must not pass it.
      if ran and type(reply) == 'table' and reply[1] == 'needs' and string.find(ARGV[2], '^[?s]') then
        return is_alone and reply or { unpack(replies, 1, position) }
      end
    end
  end
  answered, key_at, argument_at = answered + length, key_at + length * keys, argument_at + length * arguments
end
return is_alone and replies[1] or replies

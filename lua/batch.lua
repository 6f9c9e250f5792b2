-- Runs operations of lua/operations/ one after another, so that they share one call, one look at the clock and one at
-- the ledger. Each has added itself to `operations`, with how many keys and arguments its `run` takes.
-- KEYS   each operation's keys, [ledger]
-- ARGV   the ledger's two, then each operation's name and arguments
-- Reply  the operation's own, or with several a list of theirs
local replies, count, key_at, at = nil, 0, 1, 3
repeat
  local operation = operations[ARGV[at]]
  local last = at + operation.arguments
  local reply = attempt(operation.run, key_at, unpack(ARGV, at + 1, last))
  if not replies and not ARGV[last + 1] then
    return reply
  end
  replies, count = replies or { nil, nil, nil, nil }, count + 1
  replies[count] = reply
  key_at, at = key_at + (operation.keys or ARGV[last]), last + 1
  -- One that needs a snapshot is sent again, and those behind it must not pass it.
until not ARGV[at] or lacking and string.byte(ARGV[1]) == 115
return replies

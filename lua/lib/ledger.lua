-- The facts of the ledger of invalidated tags: one sorted set, whose negative scores are its own facts.
-- They are read when a script first wants them, and whatever changes them in Redis changes them here too.
--
-- ARGV[1] is a random number. ARGV[2] says where the ledger is:
--   r<run> <n> <epoch>
--                in the last of KEYS, on the server whose run id has this fingerprint (0: unknown), and which was
--                last promoted at replication offset n. The epoch (0: none) is one that is known not to be outdated
--   s<snapshot>  in another Cluster slot, as snapshot.lua read it after the command began
--   t<snapshot>  the same, for a transaction, where nothing invalid may be leased
--   ?            in another slot, and not read yet. This module is then false
-- Without the facts that it needs, a function gives nil. The script must then write nothing and
-- reply {'needs', tags}, to be called again with a snapshot of those tags.
--
-- The epoch is 0 if the ledger is lost, or `outdated`: it may have missed writes, since it is from another
-- run of the server, or from before this one was a replica for a while. Only a snapshot has `stamps`.
local run, promotion, verified = string.match(ARGV[2], '^r(%d+) (%d+) (%d+)')
if not run then
  return ARGV[2] ~= '?' and require("lib.ledger_snapshot")
end

-- Each score is costly to print and to parse. So the floor is left to lib.floor, and `run` and `promotion`, which
-- change only with the epoch, are not read for one that is verified.
local f = verified ~= '0' and redis.call('ZMSCORE', KEYS[#KEYS], 'epoch', 'last', 'mark')
local is_verified = f and f[1] == '-' .. verified
if not is_verified then
  f = redis.call('ZMSCORE', KEYS[#KEYS], 'epoch', 'last', 'mark', 'run', 'promotion')
end
local ledger = { epoch = 0 - (f[1] or 0), last = 0 - (f[2] or 0), mark = 0 - (f[3] or 0) }
if f[1] and not is_verified and run ~= '0' and (run + (f[4] or 0) ~= 0 or promotion + (f[5] or 0) > 0) then
  ledger.epoch, ledger.outdated = 0, true
end
return ledger

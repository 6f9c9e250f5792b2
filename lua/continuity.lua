-- Ends the ledger's epoch, unless the ledger is known to have been on this server all along. For a user without INFO.
-- KEYS   ledger
-- ARGV   server is a fingerprint of this process; is_new is '1' if the ledger has not been examined since it started
local ledger, server, is_new = KEYS[1], '-' .. ARGV[1], ARGV[2] == '1'

local epoch, last_server = unpack(redis.call('ZMSCORE', ledger, 'epoch', 'server'))
if is_new or last_server and last_server ~= server then
  -- A replica refuses this even if there is no ledger.
  redis.call('ZADD', ledger, 'XX', 0, 'epoch')
end
if epoch and last_server ~= server then
  redis.pcall('ZADD', ledger, server, 'server')
end
return 1

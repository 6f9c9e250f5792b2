-- Ends the ledger's epoch, unless the ledger is known to have been on this server all along. For a user without INFO.
-- KEYS   ledger
-- ARGV   server is a fingerprint of this process; is_new is '1' if the ledger has not been examined since it started
local ledger, server, is_new = KEYS[1], '-' .. ARGV[1], ARGV[2] == '1'

local epoch, last, last_server = unpack(redis.call('ZMSCORE', ledger, 'epoch', 'last', 'server'))
if is_new or last_server and last_server ~= server then
  -- Proxies look at `last` to see whether anything has changed. A replica refuses this even if there is no ledger.
  redis.call('ZADD', ledger, 'XX', 0, 'epoch', string.format('%.0f', (last or 0) - 1), 'last')
end
if epoch and last_server ~= server then
  redis.pcall('ZADD', ledger, server, 'server')
end
return 1

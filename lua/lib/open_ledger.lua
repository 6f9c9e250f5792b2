-- Gives lib.ledger, with a new epoch in place of a lost one. `call` may be redis.pcall.
-- The old tags stay, below the floor: a script cannot delete and remake a key whose slot is migrating.
return function(call)
  local ledger = require("lib.ledger")
  if ledger and ledger.epoch == 0 and not ledger.stamps then
    local run, promotion = string.match(ARGV[2], '^r(%d+) (%d+)')
    local now = math.max(ledger.last + 1, require("lib.clock").micros)
    local at = require("lib.whole")(-now)
    local added = call('ZADD', KEYS[#KEYS], -1, 'format', '-' .. ARGV[1], 'epoch', '-' .. run, 'run',
      '-' .. promotion, 'promotion', at, 'floor', at, 'last', at, 'mark')
    if type(added) == 'number' then
      ledger.epoch, ledger.outdated = ARGV[1] + 0, nil
      ledger.floor, ledger.last, ledger.mark = now, now, now
    end
  end
  return ledger
end

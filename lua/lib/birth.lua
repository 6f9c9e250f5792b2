-- The epoch and birth of a load that begins now, as text. nil without the facts. `call` may be redis.pcall.
return function(call)
  local ledger = require("lib.open_ledger")(call)
  if ledger then
    local whole = require("lib.whole")
    return whole(ledger.epoch), whole(ledger.last)
  end
end

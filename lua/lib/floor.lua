-- The floor of lib.ledger, which is read only for those who need it. It is never above the mark.
return function()
  local ledger = require("lib.ledger")
  ledger.floor = ledger.floor or 0 - (redis.call('ZMSCORE', KEYS[#KEYS], 'floor')[1] or 0)
  return ledger.floor
end

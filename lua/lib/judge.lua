-- Whether something with these packed tags and this birth is valid, and if a tag says no, which, and its stamp.
-- A caller that meets one list many times passes `latest`, a table in which each list's latest stamp is kept.
return function(tags, epoch, birth, latest)
  if tags == '' then
    return true
  end
  local ledger, born = require("lib.ledger"), birth + 0
  if not ledger then
    return nil
  elseif ledger.epoch == 0 or ledger.epoch ~= epoch + 0 or born < ledger.mark and born < require("lib.floor")() then
    return false
  elseif ledger.last <= born then
    return true
  elseif latest and latest[tags] then
    return latest[tags] <= born
  end

  local list = require("lib.unpack_list")(tags)
  local stamps = require("lib.stamps")(list)
  if not stamps then
    return nil
  end
  local tag, newest = nil, 0
  for i = 1, #list do
    local stamp = (stamps[i] or 0) + 0
    if stamp > newest then
      tag, newest = list[i], stamp
    end
  end
  if latest then
    latest[tags] = newest
  end
  if newest > born then
    return false, tag, newest
  end
  return true
end

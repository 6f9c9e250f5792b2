-- Judging something by its packed list of tags, its epoch and its birth. A tag begins with '#'. After the tags the
-- list may have a source, which begins with '@' and stands for the URL that the thing was loaded from.

local function has_tags(tags)
  return tags ~= '' and string.find(tags, '^%d+:#')
end

-- Whether the list has all the tags of `required`, and no other source than that.
local function meets(tags, required)
  if required == '' or required == tags then
    return true
  end
  local has = {}
  for _, member in ipairs(unpack_list(tags)) do
    has[member], has[string.sub(member, 1, 1) .. ' '] = true, true
  end
  for _, member in ipairs(unpack_list(required)) do
    if not has[member] and (has['@ '] or string.sub(member, 1, 1) == '#') then
      return false
    end
  end
  return true
end

-- If a tag says no, also gives the one with the latest stamp.
local function is_valid(tags, epoch, birth)
  if not has_tags(tags) then
    return true
  elseif read_ledger(tags) == 0 or scores.epoch ~= epoch + 0 then
    return false
  end
  birth = birth + 0
  if scores.last <= birth then
    return true
  end
  local members = unpack_list(tags)
  local count, latest = #members, nil
  members[count + 1] = 'mark'
  read_scores(members)
  for i = 1, count do
    latest = scores[members[i]] > (scores[latest] or birth) and members[i] or latest
  end
  if latest or scores.mark <= birth then
    return not latest, latest
  end
  read_scores({ 'floor' })
  return scores.floor <= birth
end

-- For something valid: whether its birth should be renewed, to keep it ahead of the rising floor.
local function is_aging(tags, birth)
  return scores.mark and has_tags(tags) and birth + 0 < scores.mark
end

-- For something invalid: the stamp of its tags' latest OUTDATE, unless more than OUTDATE has ended it.
local function outdated_at(tags, epoch, birth)
  if scores.epoch == 0 or scores.epoch ~= epoch + 0 or in_transaction() then
    return nil
  end
  local list, members, latest = unpack_list(tags), { 'floor' }, nil
  for i, tag in ipairs(list) do
    members[2 * i], members[2 * i + 1] = '~' .. tag, '!' .. tag
  end
  read_scores(members)
  birth = birth + 0
  for _, tag in ipairs(list) do
    if scores[tag] > birth then
      if scores['~' .. tag] ~= scores[tag] or scores['!' .. tag] > birth then
        return nil
      end
      latest = math.max(latest or 0, scores[tag])
    end
  end
  return scores.floor <= birth and latest
end

-- For something invalid: whether only a restart or failover within outage-grace speaks against it.
local function is_in_grace(tags, epoch, birth)
  local grace = scores.epoch ~= epoch + 0 and not in_transaction() and string.match(ARGV[2], '%d+$') * 1000
  if not grace or grace == 0 or open_ledger(redis.pcall) == 0 then
    return false
  end
  local members = unpack_list(tags .. '1:*' .. pack_list({ 'floor:' .. epoch, 'end:' .. epoch }))
  read_scores(members)
  for i = 1, #members - 1 do
    if scores[members[i]] > birth + 0 then
      return false
    end
  end
  -- Trimming takes the old floor before any tag that counts.
  return scores['floor:' .. epoch] > 0 and now_micros() < scores['end:' .. epoch] + grace
end

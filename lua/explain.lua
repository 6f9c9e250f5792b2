-- LARDER EXPLAIN. It changes no entry.
-- KEYS   key, note, lease, fence, [ledger]
-- ARGV   required is what the key's rule demands of a value
-- Reply  {'facts', {name, value, ...}}
local function run(required)
  local place, facts = read_place(1), {}
  local held = describe(place.key)
  local function fact(name, value)
    if value then
      facts[#facts + 1] = name
      facts[#facts + 1] = value
    end
  end

  if not held then
    local epoch, birth, tags = string.match(place.note or '', '^1 a (%d+) (%d+) (.*)$')
    held = { kind = tags and 'absence' or 'nothing', tags = tags, epoch = epoch, birth = birth }
  elseif held.kind == 'entry' then
    local f = redis.call('HMGET', place.key, 'fresh', 'tags', 'epoch', 'birth')
    held.fresh, held.tags, held.epoch, held.birth = (f[1] or 0) + 0, f[2] or '', f[3], f[4]
  end
  fact('kind', held.kind)
  fact('size', (held.kind == 'string' or held.kind == 'entry') and #value_of(place.key, held))
  fact('ttl', redis.call('PTTL', held.kind == 'absence' and place.note_key or place.key))
  fact('fresh', held.fresh and held.fresh > 0 and math.max(0, held.fresh - now_millis()))
  if held.value and recall_mtime(place, held) then
    fact(held.noted and held.noted ~= redis.sha1hex(held.value) and 'overwritten' or 'mtime', held.mtime)
  end

  fact('tags', held.tags)
  if held.tags and not meets(held.tags, required)
    or held.kind == 'string' and not string_meets(held.value, place.note, required) then
    fact('invalid', 'rule')
  elseif held.tags then
    local valid, tag = is_valid(held.tags, held.epoch, held.birth)
    local cause = tag and 'tag' or not valid and (scores.epoch == held.epoch + 0 and 'floor' or 'epoch')
    local state = held.fresh and state_of_entry(place.key, held.fresh, held.tags, held.epoch, held.birth)
    fact('invalid', cause and (state ~= 'invalid' and state or cause))
    fact('tag', tag)
    fact('stamp', tag and whole(scores[tag]))
  end

  local holder, ends, _, detail = read_lease(place)
  if holder and ends + 0 > now_millis() then
    fact('lease', ends - now_millis())
    fact('error', holder == '-' and detail)
    fact('voided', holder ~= '-' and not place.fence and 1)
  end
  return { 'facts', facts }
end

return attempt(run, unpack(ARGV, 3))

-- One look for MEMOGET: the value, or else a lease if nobody holds one.
-- KEYS   key, note, lease, fence, unkept result
-- ARGV   holder names the lease, and length is its length ('0': take none). required is what the key's rule demands
--        of a value. A value counts as stale unless it stays fresh for horizon, which is '' unless larder loads the
--        key itself. waiting_since is when the caller was first told to wait, in microseconds, or ''
-- Reply  the value if it is a hit, {'stale', value}, {'refresh', value, token, validators}, {'miss', '', token},
--        {'busy', milliseconds left, now}, {'failed', message}, {'absent'}, {'unkept', result, when it was granted},
--        or, where a lease was free and not taken, {'free', 0, now} or {'due', value}

local function lasts(key, fresh, horizon)
  local ttl = redis.call('PTTL', key)
  return (ttl < 0 or ttl > horizon) and (fresh == 0 or fresh - now_millis() > horizon)
end

local function grant(place, holder, length, seen, call)
  local epoch, birth = birth_now(call)
  local life = write_lease(place, holder, length, whole(now_micros()))
  return 'k.' .. holder .. '.' .. keep_fence(place, life, holder) .. '.' .. seen .. '.' .. epoch .. '.' .. birth
end

local function run(at, holder, length, required, horizon, waiting_since)
  local place, text = read_place(at, KEYS[at])
  local state, value, id, fresh = 'fresh', text, nil, 0
  if not text then
    state, value, id, fresh = read_entry(place.key, required)
  elseif not string_meets(text, place.note, required) then
    state, value = 'invalid', nil
  end
  if state == 'fresh' and (horizon == '' or horizon == '0' or lasts(place.key, fresh, horizon + 0)) then
    return value
  elseif state == 'invalid' and in_transaction() then
    return { 'busy', 0, now_micros() }
  end

  if not value and horizon ~= '' then
    local epoch, birth, tags = string.match(place.note or '', '^1 a (%d+) (%d+) (.*)$')
    if tags and meets(tags, required) and is_valid(tags, epoch, birth) then
      return { 'absent' }
    end
  end
  if not value and waiting_since ~= '' then
    local granted, result = string.match(redis.call('MGET', KEYS[at + 4])[1] or '', '^1 (%d+) (.*)$')
    if granted and granted + 0 > waiting_since + 0 and granted + 0 <= now_micros() then
      return { 'unkept', result, granted }
    end
  end

  local latest, ends, _, detail = read_lease(place)
  if latest and ends + 0 > now_millis() then
    -- After the clock was set back, this very lease must not pass for a later one.
    return value and { 'stale', value } or latest == '-' and { 'failed', detail }
      or { 'busy', ends - now_millis(), math.max(now_micros(), tonumber(detail) or 0) }
  elseif length == '0' then
    return value and { 'due', value } or { 'free', 0, now_micros() }
  elseif not value then
    return { 'miss', '', grant(place, holder, length, id or text and redis.sha1hex(text) or '0', redis.call) }
  end
  -- A full Redis grants no lease, but still serves what it has.
  read_ledger()
  local is_granted, token = pcall(grant, place, holder, length, id or redis.sha1hex(text), redis.pcall)
  return is_granted and { 'refresh', value, token, id and redis.call('HGET', place.key, 'validators') or '' }
    or { 'stale', value }
end

operations.memoget = { keys = 5, arguments = 5, run = run }

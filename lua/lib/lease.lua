-- A key's lease says who is loading. Its fence says whose result may still be stored: every token carries the fence
-- that it found, and a store or a DEL removes the fence.

-- The latest holder ('-' during a back-off), when its lease ends, its length, and when it was granted or the error.
local function read_lease(place)
  return string.match(place.lease or '', '^1 (%S+) (%d+) (%d+) (.*)$')
end

-- Gives the record's life. It outlives a lease by five minutes, so that a holder that nobody has replaced can renew late.
local function write_lease(place, holder, length, detail)
  need_room()
  local life = holder == '-' and length or whole(length + 300000)
  local record = '1 ' .. holder .. ' ' .. whole(now_millis() + length) .. ' ' .. length .. ' ' .. detail
  redis.call('SET', place.lease_key, record, 'PX', life)
  return life
end

-- Makes the fence last for `life`, and gives its number. If there is none, it is made with the number `id`, if given.
local function keep_fence(place, life, id)
  local number = place.fence and string.match(place.fence, '^1 (%d+)$')
  if not number and id then
    redis.call('SET', place.fence_key, '1 ' .. id, 'PX', life)
  elseif number and redis.call('PTTL', place.fence_key) < life + 0 then
    redis.call('PEXPIRE', place.fence_key, life)
  end
  return number or id
end

-- Ends the lease of a load that stored nothing. Gives 1 if `holder` was the latest. `result` is 'v' and a value, or 'a'
-- for no such thing. If anyone waits, it is left in the fifth of the place's keys, for longer than they go between looks.
local function end_lease(place, holder, result)
  local latest, _, _, granted = read_lease(place)
  if not latest or latest ~= holder then
    return 0
  end
  local listeners = redis.pcall('PUBLISH', place.lease_key, '')
  if result and granted ~= '' and type(listeners) == 'number' and listeners > 0 and not is_full then
    redis.pcall('SET', KEYS[place.at + 4], '1 ' .. granted .. ' ' .. result, 'PX', 1500)
  end
  -- A fence that an earlier holder made stays, for that one's token.
  write_anyway('UNLINK', place.lease_key, place.fence == '1 ' .. holder and place.fence_key or place.lease_key)
  return 1
end

-- 'stored' if what a token has loaded may be stored, 'outdated' if only as a stale value, and otherwise 'refused'.
-- Also gives the token's holder, and what the key holds. Sets the epoch and birth of `new`.
local function judge_token(place, new, token)
  local holder, fence, seen, epoch, birth = string.match(token, '^k%.(%d+)%.(%d+)%.(%x+)%.(%d+)%.(%d+)$')
  local held = describe(place.key, holder and seen ~= '0' and #seen < 40)
  if token ~= '*' then
    local holds = held and (held.id or '') or '0'
    if holder and #seen == 40 and held and held.kind == 'string' then
      holds = redis.sha1hex(value_of(place.key, held))
    end
    if not holder or place.fence ~= '1 ' .. fence or holds ~= seen then
      return 'refused', holder
    end
    new.epoch, new.birth = epoch, birth
    if not is_valid(new.tags, epoch, birth) then
      local outdated = new.stale ~= '0' and outdated_at(new.tags, epoch, birth)
      return outdated and outdated / 1000 + new.stale > now_millis() and 'outdated' or 'refused', holder, held
    end
  end
  -- No tag has been invalidated since the grant, so the value is as good as one that is born now.
  if has_tags(new.tags) and (token == '*' or scores.last ~= birth + 0) then
    new.epoch, new.birth = birth_now(redis.call)
  end
  return 'stored', holder, held
end

-- After a write: voids the tokens that are out, and wakes the waiters. Gives 1 if that ended `holder`'s lease.
local function announce_write(place, holder)
  local ends_lease = holder and place.lease and read_lease(place) == holder
  if ends_lease then
    redis.call('DEL', place.fence_key, place.lease_key)
  elseif place.fence then
    redis.call('DEL', place.fence_key)
  end
  if place.lease then
    -- A user may have no channels; the waiters then find out by looking.
    redis.pcall('PUBLISH', place.lease_key, '')
  end
  return ends_lease and 1 or 0
end

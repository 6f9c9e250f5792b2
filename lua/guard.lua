-- A key's guard. Its mark says that someone has been told that the key is absent, and is presumably loading it.
-- KEYS   key, mark
-- ARGV   action: 'claim' makes the mark if there is none, 'wait' asks for a notice, and 'look' does neither.
--        reader names the connection. guard is its length, in milliseconds
-- Reply  {'filled'}, {'over'} if there is no mark, {'first'} if it was made, {'own'} if this reader had made it, or
--        {'busy', milliseconds}: until the mark ends, or for 'wait' until the next look
local function run(action, reader, guard)
  local key, mark = KEYS[1], KEYS[2]
  local first_reader, is_awaited = string.match(redis.call('GET', mark) or '', '^1 (%S+) (%d)$')
  if redis.call('EXISTS', key) == 1 then
    if first_reader then
      redis.pcall('DEL', mark)
    end
    if is_awaited == '1' then
      redis.pcall('PUBLISH', mark, '')
    end
    return { 'filled' }
  elseif not first_reader then
    local is_marked = action == 'claim' and redis.pcall('SET', mark, '1 ' .. reader .. ' 0', 'PX', guard).ok
    return { is_marked and 'first' or 'over' }
  elseif action == 'claim' and first_reader == reader then
    -- Some libraries look twice before they load. After that, a pool has lent the connection to another request.
    redis.pcall('SET', mark, '1 ' .. reader .. '+ ' .. is_awaited, 'XX', 'KEEPTTL')
    return { 'own' }
  elseif action == 'look' and (first_reader == reader or first_reader == reader .. '+') then
    return { 'own' }
  end
  local left = math.max(redis.call('PTTL', mark), 0)
  if action ~= 'wait' then
    return { 'busy', left }
  elseif is_awaited == '0' then
    redis.pcall('SET', mark, '1 ' .. first_reader .. ' 1', 'XX', 'KEEPTTL')
  end
  -- Not every write passes a proxy that sends a notice, so waiters also look, ever less often.
  return { 'busy', math.min(left, 100, math.max(10, (guard - left) / 4)) }
end

return run(unpack(ARGV))

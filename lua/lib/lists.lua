-- Spells a whole number in full: tostring drops digits, and Redis may pick an exponent.
local function whole(number)
  -- %d takes half the time, but has only 32 bits on some servers. Those never give more than 11 characters.
  local text = string.format('%d', number)
  return (#text > 11 or text + 0 == number) and text or string.format('%.0f', number)
end

-- A list is packed as LENGTH:BYTES, LENGTH:BYTES...
local function unpack_list(packed)
  -- Growing a table costs more than making it with room to spare.
  local items, count, at = { nil, nil, nil, nil }, 0, 1
  while at <= #packed do
    local length, start = string.match(packed, '^(%d+):()', at)
    at = start + length
    count = count + 1
    items[count] = string.sub(packed, start, at - 1)
  end
  return items
end

local function pack_list(items)
  local packed = {}
  for i = 1, #items do
    packed[i] = #items[i] .. ':' .. items[i]
  end
  return table.concat(packed)
end

-- Runs a command over list[first..last], on `key` if there is one, and joins the array replies.
-- unpack fails past about 8,000 values. The batch is even, so pairs stay together.
local function in_batches(command, key, list, first, last)
  local replies
  last = last or #list
  for from = first or 1, last, 1000 do
    local to = math.min(from + 999, last)
    local reply
    if key then
      reply = redis.call(command, key, unpack(list, from, to))
    else
      reply = redis.call(command, unpack(list, from, to))
    end
    if type(replies) == 'table' then
      for i = 1, #reply do
        replies[#replies + 1] = reply[i]
      end
    end
    replies = replies or reply
  end
  return replies or {}
end

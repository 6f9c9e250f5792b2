-- Splits a list packed as LENGTH:BYTES, LENGTH:BYTES...
return function(packed)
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

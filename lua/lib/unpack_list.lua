-- Splits a list packed as LENGTH:BYTES, LENGTH:BYTES...
return function(packed)
  local items, at = {}, 1
  while at <= #packed do
    local length, start = string.match(packed, '^(%d+):()', at)
    at = start + length
    items[#items + 1] = string.sub(packed, start, at - 1)
  end
  return items
end

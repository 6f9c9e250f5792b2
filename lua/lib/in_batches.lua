-- Runs a command over list[first..last], on `key` if there is one, and joins the array replies.
-- unpack fails past about 8,000 values. The batch is even, so pairs stay together.
return function(command, key, list, first, last)
  local replies = {}
  last = last or #list
  for from = first or 1, last, 1000 do
    local to = math.min(from + 999, last)
    local reply
    if key then
      reply = redis.call(command, key, unpack(list, from, to))
    else
      reply = redis.call(command, unpack(list, from, to))
    end
    if type(reply) == 'table' then
      for i = 1, #reply do
        replies[#replies + 1] = reply[i]
      end
    end
  end
  return replies
end

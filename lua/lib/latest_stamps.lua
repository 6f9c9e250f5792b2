-- For each of several packed lists of tags, its latest stamp, as lib.judge keeps them. One call reads them all.
local unpack_list = require("lib.unpack_list")

return function(lists)
  local tags, count, ends = {}, 0, {}
  for i = 1, #lists do
    local own = unpack_list(lists[i])
    for j = 1, #own do
      tags[count + j] = own[j]
    end
    count = count + #own
    ends[i] = count
  end
  local stamps, latest = require("lib.stamps")(tags), {}
  for i = 1, #lists do
    local newest = 0
    for j = (ends[i - 1] or 0) + 1, ends[i] do
      newest = stamps[j] and math.max(newest, stamps[j] + 0) or newest
    end
    latest[lists[i]] = newest
  end
  return latest
end

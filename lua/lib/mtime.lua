-- Mtimes are 39 digits: (mtime + 10^20) * 10^18. They are compared as text, since Lua's numbers
-- cannot tell nanoseconds apart.
local clock = require("lib.clock")
local companions = require("lib.companions")

local mtime = {}

function mtime.now()
  return string.format('1%026.0f000000000000', clock.micros())
end

-- One millionth later.
function mtime.after(time)
  local head, digit, nines = string.match(string.sub(time, 1, 27), '^(.-)([0-8])(9*)$')
  return head .. (digit + 1) .. string.rep('0', #nines) .. string.sub(time, 28)
end

-- Adds to a string that was read the mtimes in its note. `noted` is the digest that they belong to.
function mtime.recall(held)
  if held and held.kind == 'string' then
    held.given, held.mtime, held.noted = string.match(companions.note or '', '^1 m (%d+) (%d+) (%x+)$')
  end
  return held and held.mtime and held
end

-- Whether `new` is the very value that `previous.mtime` was given to.
function mtime.same(previous, new)
  return previous.value == new.value and (previous.noted or new.digest) == new.digest
end

-- The mtime that `new` gets: after any other value's that a client may hold.
function mtime.settle(previous, new)
  if not previous or new.given > previous.mtime then
    return new.given
  end
  return mtime.same(previous, new) and previous.mtime or mtime.after(previous.mtime)
end

return mtime

-- Mtimes are 39 digits: (mtime + 10^20) * 10^18. They are compared as text, since Lua's numbers
-- cannot tell nanoseconds apart.
local now
-- In milliseconds, for the note of a key that has no expiry.
local mtime = { NOTE_LIFE = '2592000000' }

function mtime.now()
  now = now or string.format('1%026.0f000000000000', require("lib.clock").micros)
  return now
end

-- One millionth later.
function mtime.after(time)
  local head, digit, nines = string.match(string.sub(time, 1, 27), '^(.-)([0-8])(9*)$')
  return head .. (digit + 1) .. string.rep('0', #nines) .. string.sub(time, 28)
end

-- A note holds the mtime that was given, the one in effect, and the digest of their value.
function mtime.note(given, time, digest)
  return '1 m ' .. given .. ' ' .. time .. ' ' .. digest
end

function mtime.in_effect(note)
  return note and string.sub(note, 1, 4) == '1 m ' and string.sub(note, 45, 83)
end

function mtime.in_note(note)
  local time = mtime.in_effect(note)
  if time then
    return string.sub(note, 5, 43), time, string.sub(note, 85)
  end
end

-- What the key holds, if its last mtime is known. One from the note has `noted`, the digest that it belongs to.
function mtime.recall(place, held)
  if held and held.name == place.key and not held.tags then
    require("lib.entry").complete(place.key, held)
  end
  if held and held.kind ~= 'foreign' and not held.mtime then
    held.given, held.mtime, held.noted = mtime.in_note(place.note)
  end
  return held and held.mtime and held
end

-- Whether `new` is the very value that `previous.mtime` was given to.
function mtime.same(place, previous, new)
  if previous.noted and previous.noted ~= (new.digest ~= '' and new.digest or redis.sha1hex(new.value)) then
    return false
  end
  return require("lib.entry").value(place.key, previous) == new.value
end

-- The mtime that `new` gets: after any other value's that a client may hold.
function mtime.settle(place, previous, new)
  if not previous or new.given > previous.mtime then
    return new.given
  end
  return mtime.same(place, previous, new) and previous.mtime or mtime.after(previous.mtime)
end

return mtime

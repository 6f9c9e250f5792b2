-- Mtimes are 39 digits: (mtime + 10^20) * 10^18. They are compared as text, since Lua's numbers cannot tell
-- nanoseconds apart. A string's are in its note: '1 m GIVEN IN_EFFECT DIGEST', and its source if it has one.

-- One millionth later.
local function mtime_after(time)
  local head, digit, nines = string.match(string.sub(time, 1, 27), '^(.-)([0-8])(9*)$')
  return head .. (digit + 1) .. string.rep('0', #nines) .. string.sub(time, 28)
end

local function noted_mtime(note)
  return note and string.sub(note, 1, 4) == '1 m ' and string.sub(note, 45, 83)
end

-- Adds the key's last mtimes to `held`, and gives it if they are known. Those from the note come with `noted`, the
-- digest that they belong to.
local function recall_mtime(place, held)
  -- Under another name, an entry's mtime says nothing about what that name held before.
  if held and held.name == place.key then
    local f = redis.call('HMGET', place.key, 'given', 'mtime')
    held.given, held.mtime = f[1], f[2] ~= '' and f[2]
  end
  if held and not held.mtime and (held.kind == 'string' or held.kind == 'entry') and noted_mtime(place.note) then
    held.given, held.mtime, held.noted = string.match(place.note, '^1 m (%d+) (%d+) (%x+)')
  end
  return held and held.mtime and held
end

-- Whether the value that has these mtimes is still the key's, and fresh. Hashing is slow here, so only a write that
-- is about to be refused pays for it.
local function still_stands(key, previous)
  if previous.noted then
    return previous.kind == 'string' and redis.sha1hex(value_of(key, previous)) == previous.noted
  end
  local f = redis.call('HMGET', key, 'fresh', 'tags', 'epoch', 'birth')
  return state_of_entry(key, (f[1] or 0) + 0, f[2] or '', f[3], f[4]) == 'fresh'
end

-- Gives `new` its mtime by the rules of MTSET, or gives false if they refuse it. `new.given` is an mtime, '*' for the
-- clock, or '=' for the clock unless the value is the same. `held` is what `describe` gave, or true if it is not known.
local function settle_mtime(place, new, held)
  local asked = new.given
  if #asked == 1 then
    new.given = string.format('1%026.0f000000000000', now_micros())
  end
  new.mtime = new.given
  local noted = noted_mtime(place.note)
  -- A key with a note has no mtime of its own, so what it holds need not be looked at.
  if noted and new.given > noted and asked ~= '=' then
    return true
  end
  local previous = recall_mtime(place, held == true and describe(place.key) or held ~= true and held)
  if not previous or new.given > previous.mtime and asked ~= '=' then
    return true
  end
  local is_same = (not previous.noted or previous.noted == (new.digest ~= '' and new.digest or redis.sha1hex(new.value)))
    and value_of(place.key, previous) == new.value
  if asked == '=' and is_same then
    new.given, new.mtime = previous.given, previous.mtime
  elseif #asked == 1 then
    new.given = new.given > previous.mtime and new.given or mtime_after(previous.mtime)
    new.mtime = new.given
  elseif previous.given > new.given and still_stands(place.key, previous) then
    return false
  else
    new.mtime = is_same and previous.mtime or mtime_after(previous.mtime)
  end
  return true
end

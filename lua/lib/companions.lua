-- What a key's note, lease and fence (KEYS[2..4]) held before the script wrote anything; false if absent.
-- One call reads them all, since each call costs Redis more than a whole GET does.
local found = redis.call('MGET', KEYS[2], KEYS[3], KEYS[4])

return { note = found[1], lease = found[2], fence = found[3] }

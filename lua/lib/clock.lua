-- The server's time when a script first wants it. Where TIME is refused, src/backend/script.rs replaces the call.
local time = redis.call('TIME')
local micros = time[1] * 1000000 + time[2]

return { micros = micros, millis = (micros - micros % 1000) / 1000 }

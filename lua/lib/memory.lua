-- A full Redis refuses a script's first write if that needs memory, but lets the script go on once it has
-- written anything. A write that needs none would so open the way for every store behind it in the same call.
-- After such a write on a full Redis, `refusal` is the error that stores must give.
return { refusal = false }

-- The ledger of invalidated tags: one sorted set, whose negative scores are its own facts (see docs/storage.md).
--
-- A script that uses it has two arguments before its own. ARGV[1] says where the ledger is:
--   -<epoch>      in the last of KEYS. The epoch (0: none) is one that is known to hold all of this server's writes
--   s<snapshot>   in another Cluster slot, as snapshot.lua read it after the command began. It may be empty
--   u<snapshot>   the same, for operations that may pass each other
--   t<snapshot>   the same, for a transaction, which cannot ask for more
-- ARGV[2] is 'RUN PROMOTION RANDOM GRACE': a fingerprint of the server's run (0: unknown), the replication offset of
-- its last promotion, a random number, and outage-grace in milliseconds.

-- Scores without their sign, by member, as far as they have been read. Whatever changes one in Redis changes it here.
local scores = {}

-- The members that a snapshot lacked, packed.
local lacking

-- Runs `run`, which must have written nothing if it meets a snapshot that lacks something. The reply is then
-- {'needs', members}, and the proxy calls again with a snapshot of those.
local function attempt(run, ...)
  lacking = nil
  local ran, reply = pcall(run, ...)
  if ran then
    return reply
  elseif lacking then
    return { 'needs', lacking }
  end
  -- Redis 6 puts the script's line before the error's code.
  local text = string.gsub(type(reply) == 'table' and reply.err or reply, '^.*script: ?%d+: %-?', '')
  return { err = string.find(text, '^%u+ ') and text or 'ERR ' .. text }
end

local function in_transaction()
  return string.byte(ARGV[1]) == 116
end

-- Adds these members to `scores`. One that the ledger does not have gets 0.
local function read_scores(members)
  local unread, count = { nil, nil, nil, nil }, 0
  for i = 1, #members do
    if not scores[members[i]] then
      count = count + 1
      unread[count] = members[i]
    end
  end
  if count > 0 and string.byte(ARGV[1]) ~= 45 then
    lacking = pack_list(unread)
    error('needs')
  end
  local found = in_batches('ZMSCORE', KEYS[#KEYS], unread)
  for i = 1, count do
    scores[unread[i]] = math.abs(found[i] or 0)
  end
end

-- Reads `epoch` and `last`, and gives the epoch. It is 0 if the ledger is lost, or may have missed writes: it is from
-- another run of the server, or from before this one was a replica for a while. Its own is then `scores.superseded`.
-- A score is costly to print, so the other facts are left to those who need them. A snapshot that is asked for will have
-- the `tags`, which are packed.
local function read_ledger(tags)
  if scores.epoch then
    return scores.epoch
  elseif string.byte(ARGV[1]) ~= 45 then
    local snapshot = unpack_list(string.sub(ARGV[1], 2))
    for i = 1, #snapshot, 2 do
      scores[snapshot[i]] = snapshot[i + 1] + 0
    end
    lacking = not scores.epoch and (tags or '')
    return scores.epoch or error('needs')
  end
  local facts = redis.call('ZMSCORE', KEYS[#KEYS], 'epoch', 'last')
  scores.epoch, scores.last = 0 - (facts[1] or 0), 0 - (facts[2] or 0)
  if facts[1] and facts[1] ~= ARGV[1] then
    local run, promotion = string.match(ARGV[2], '^(%d+) (%d+)')
    read_scores({ 'run', 'promotion' })
    if run ~= '0' and (run + 0 ~= scores.run or promotion + 0 > scores.promotion) then
      scores.epoch, scores.superseded = 0, scores.epoch
    end
  end
  return scores.epoch
end

-- The same, but starts a new epoch in place of 0. `call` may be redis.pcall.
-- The old tags stay, below the floor: a script cannot delete and remake a key whose slot is migrating.
local function open_ledger(call)
  if read_ledger() == 0 and string.byte(ARGV[1]) == 45 then
    local run, promotion, epoch = string.match(ARGV[2], '^(%d+) (%d+) (%d+)')
    local now = math.max(scores.last + 1, now_micros())
    local at, old = whole(-now), scores.superseded and whole(scores.superseded)
    read_scores({ 'floor' })
    local added = call('ZADD', KEYS[#KEYS], -1, 'format', '-' .. epoch, 'epoch', '-' .. run, 'run',
      '-' .. promotion, 'promotion', at, 'floor', at, 'last', at, 'mark')
    if type(added) == 'number' then
      if old then
        call('ZADD', KEYS[#KEYS], whole(scores.floor), 'floor:' .. old, whole(now), 'end:' .. old)
      end
      scores.epoch, scores.superseded, scores.floor, scores.last, scores.mark = epoch + 0, nil, now, now, now
    end
  end
  return scores.epoch
end

-- The epoch and birth of a load that begins now, as text.
local function birth_now(call)
  return whole(open_ledger(call)), whole(scores.last)
end

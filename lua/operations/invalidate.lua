-- INVALIDATE and OUTDATE.
-- ARGV   tags are packed; effect is 'invalidate', 'outdate', or 'everything' to end every tagged entry; bound is how
--        many tags the ledger keeps
-- Reply  the stamp, in microseconds

-- Records, as a fact, the stamp of the tag that has this many newer ones. A fact never goes back.
local function raise_fact(name, newer)
  local rank = whole(-newer - 1)
  local stamp = redis.call('ZRANGE', KEYS[#KEYS], rank, rank, 'WITHSCORES')[2] + 0
  read_scores({ name })
  if stamp > scores[name] then
    scores[name] = stamp
    redis.call('ZADD', KEYS[#KEYS], whole(-stamp), name)
  end
end

local function trim(bound)
  local FACTS = 7
  local count, quarter = redis.call('ZCARD', KEYS[#KEYS]) - FACTS, math.floor(bound / 4)
  if count > quarter then
    raise_fact('mark', quarter)
  end
  -- Whatever was born before a forgotten tag's stamp might carry that tag.
  if count > bound then
    raise_fact('floor', bound)
    -- Only some ledgers have this fact.
    read_scores({ 'server' })
    redis.call('ZREMRANGEBYRANK', KEYS[#KEYS], FACTS + math.min(scores.server, 1), whole(-bound - 1))
  end
end

-- An OUTDATE stamps the tag as INVALIDATE does, and '~' beside it. '!' keeps the stamp of an INVALIDATE that it replaces.
local function add_outdated(members, tags, stamp)
  local softened = {}
  for i, tag in ipairs(tags) do
    softened[i] = '~' .. tag
  end
  read_scores(tags)
  read_scores(softened)
  for i, tag in ipairs(tags) do
    if scores[tag] ~= scores[softened[i]] and scores[tag] > 0 then
      members['!' .. tag] = scores[tag]
    end
    members[softened[i]] = stamp
  end
end

-- Gives the stamp, unless `call` is redis.pcall and Redis refuses.
local function record(call, tags, effect)
  if open_ledger(call) == 0 then
    return nil
  end
  local stamp = math.max(scores.last + 1, now_micros())
  local text, members = whole(stamp), {}
  if effect == 'outdate' then
    add_outdated(members, tags, stamp)
  elseif effect == 'everything' then
    tags, members.floor, members.mark = { '*' }, -stamp, -stamp
  end
  if type(call('ZADD', KEYS[#KEYS], '-' .. text, 'last', text, tags[1])) ~= 'number' then
    return nil
  end
  local rest = {}
  scores.last, scores[tags[1]] = stamp, stamp
  for i = 2, #tags do
    members[tags[i]] = stamp
  end
  for member, score in pairs(members) do
    rest[#rest + 1] = score == stamp and text or whole(score)
    rest[#rest + 1], scores[member] = member, math.abs(score)
  end
  in_batches('ZADD', KEYS[#KEYS], rest)
  return text
end

local function run(_, tags, effect, bound)
  tags = unpack_list(tags)
  local stamp = record(redis.pcall, tags, effect)
  if not stamp then
    -- The ledger is bounded, and like DEL this must work when memory is short.
    write_anyway('ZREMRANGEBYRANK', KEYS[#KEYS], 1, 0)
    stamp = record(redis.call, tags, effect)
  end
  trim(bound + 0)
  return stamp
end

operations.invalidate = { keys = 0, arguments = 3, run = run }

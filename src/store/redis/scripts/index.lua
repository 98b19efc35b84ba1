-- KEYS: log, index, expiry. ARGV: the log's lifetime, the entry's, whether it is stored yet, and its members.
-- Gives the log's end.
if ARGV[3] ~= '1' then
  -- A full server refuses only a script's first write. This one changes nothing, but keeps its index from growing.
  own(KEYS[3], 'zset')
  redis.call('ZADD', KEYS[3], 'XX', '+inf', '!')
end
local epoch, number = open_log(KEYS[1], KEYS[2], KEYS[3], ARGV[1])
for at = 4, #ARGV do
  -- The score always changes, by which `unindex` knows that the member was added again.
  local ends = math.max(now() + ARGV[2] + 60000, (redis.call('ZSCORE', KEYS[3], ARGV[at]) or 0) + 1)
  redis.call('ZADD', KEYS[3], whole(ends), ARGV[at])
  redis.call('ZADD', KEYS[2], 0, ARGV[at])
end
for _, member in ipairs(redis.call('ZRANGEBYSCORE', KEYS[3], '-inf', now(), 'LIMIT', 0, 4 * #ARGV)) do
  redis.call('ZREM', KEYS[2], member)
  redis.call('ZREM', KEYS[3], member)
end
return epoch .. '-' .. number

-- KEYS: pauses, signals. ARGV: whom to pause and for how long, or nothing to get every pause with its time left.
own(KEYS[1], 'zset')
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now())
if #ARGV == 0 then
  local pauses, found = redis.call('ZRANGE', KEYS[1], 0, 9999, 'WITHSCORES'), {}
  for at = 1, #pauses, 2 do
    found[#found + 1] = pauses[at] .. ' ' .. whole(pauses[at + 1] - now())
  end
  return found
end
redis.call('ZADD', KEYS[1], whole(math.max(now() + ARGV[2], redis.call('ZSCORE', KEYS[1], ARGV[1]) or 0)), ARGV[1])
keep(KEYS[1], ARGV[2])
signal(KEYS[2], 'pause', ARGV[1] .. ' ' .. ARGV[2])

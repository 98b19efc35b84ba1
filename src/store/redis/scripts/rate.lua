-- KEYS: the times of the last calls. ARGV: calls, period. Counts a call and gives 0, or gives the wait.
local calls, period, time = tonumber(ARGV[1]), tonumber(ARGV[2]), now()
own(KEYS[1], 'list')
if redis.call('LLEN', KEYS[1]) >= calls then
  local wait = (tonumber(redis.call('LINDEX', KEYS[1], -calls)) or 0) + period - time
  if wait > 0 and wait <= period then
    return wait
  end
end
redis.call('RPUSH', KEYS[1], whole(time))
redis.call('LTRIM', KEYS[1], -calls, -1)
redis.call('PEXPIRE', KEYS[1], period)
return 0

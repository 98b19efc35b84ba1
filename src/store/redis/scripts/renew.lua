-- KEYS: lease. ARGV: our token, the lease's lifetime. A lease that is gone is taken again, to hold others back.
-- One of them may have had it meanwhile, so it no longer proves that our response is the newest.
own(KEYS[1], 'hash')
if redis.call('EXISTS', KEYS[1]) == 0 then
  redis.call('HSET', KEYS[1], 'owner', ARGV[1], 'lapsed', ARGV[1])
end
if redis.call('HGET', KEYS[1], 'owner') == ARGV[1] then
  redis.call('PEXPIRE', KEYS[1], ARGV[2])
end

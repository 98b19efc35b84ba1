-- KEYS: lease. ARGV: our token, the lease's lifetime, whether the fetch has finished. Gives 1 if anyone waits.
if redis.pcall('HGET', KEYS[1], 'owner') ~= ARGV[1] then
  return 0
elseif redis.call('HDEL', KEYS[1], 'owner', 'waited') == 1 then
  return 0
elseif ARGV[3] ~= '1' then
  return 1
end
-- By this the waiters tell a holder that has finished from one that has died.
redis.call('HSET', KEYS[1], 'done', ARGV[1])
redis.call('PEXPIRE', KEYS[1], ARGV[2])
return 1

-- KEYS: entry, lease. ARGV: our token, the lease's lifetime, the known versions, the token that we waited for,
-- and whether we want the lease even if there is something newer.
-- Gives the state, the holder's token, and how many variants are newer than the known ones.
local lease, newer = KEYS[2], #newer_variants(KEYS[1], ARGV[3])
own(lease, 'hash')
local owner, done = unpack(redis.call('HMGET', lease, 'owner', 'done'))
if done == ARGV[4] then
  return { 'done', '', newer }
elseif newer > 0 and ARGV[5] ~= '1' then
  return { 'newer', '', newer }
elseif owner and redis.call('PTTL', lease) <= tonumber(ARGV[2]) then
  -- It fails on a full server, where the waiter must then do without a signal.
  redis.pcall('HSET', lease, 'waited', 1)
  return { 'held', owner, newer }
end
redis.call('HSET', lease, 'owner', ARGV[1])
redis.call('PEXPIRE', lease, ARGV[2])
return { 'won', '', newer }

-- KEYS: index, the glob's rest. ARGV: the glob's name. Gives its mark, and 0 to sweep now or else the time to wait.
own(KEYS[2], 'hash')
local mark, wait = marks_of(KEYS[1], ARGV[1])[1], redis.call('PTTL', KEYS[2])
if not mark then
  return { '', 0 }
elseif wait > 0 then
  return { mark, wait }
end
-- It fails on a full server, where a sweep is all the more useful.
redis.pcall('HSET', KEYS[2], 'sweeping', 1)
redis.call('PEXPIRE', KEYS[2], 60000)
return { mark, 0 }

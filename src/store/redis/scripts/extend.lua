-- KEYS: entry. ARGV: variant, lifetime.
own(KEYS[1], 'hash')
local version = version_of(KEYS[1], ARGV[1])
if version then
  redis.call('HSET', KEYS[1], 'v' .. ARGV[1], version .. ' ' .. whole(now() + ARGV[2]))
  keep(KEYS[1], ARGV[2])
end

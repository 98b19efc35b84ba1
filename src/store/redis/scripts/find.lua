-- KEYS: index, expiry. ARGV: a range of members, and a limit. Gives each member with its score.
local found = {}
for _, member in ipairs(redis.call('ZRANGEBYLEX', KEYS[1], ARGV[1], ARGV[2], 'LIMIT', 0, ARGV[3])) do
  found[#found + 1] = { member, redis.call('ZSCORE', KEYS[2], member) or '' }
end
return found

-- KEYS: index, expiry. ARGV: members, each with the score that `find` gave.
for at = 1, #ARGV, 2 do
  if (redis.call('ZSCORE', KEYS[2], ARGV[at]) or '') == ARGV[at + 1] then
    redis.call('ZREM', KEYS[1], ARGV[at])
    redis.call('ZREM', KEYS[2], ARGV[at])
  end
end

-- KEYS: index, the glob's rest. ARGV: the mark that was swept, and how long the rest is.
redis.call('ZREM', KEYS[1], ARGV[1])
redis.call('PEXPIRE', KEYS[2], ARGV[2])

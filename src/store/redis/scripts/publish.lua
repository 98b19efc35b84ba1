-- KEYS: log, index, expiry. ARGV: the log's lifetime and length, an id, the purges.
local epoch, number = open_log(KEYS[1], KEYS[2], KEYS[3], ARGV[1])
local position = epoch .. '-' .. whole(number + 1)
return redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[2], position,
  'id', ARGV[3], 'at', whole(now()), 'purges', ARGV[4])

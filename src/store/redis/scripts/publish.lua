-- KEYS: log, index, expiry. ARGV: the log's lifetime and length, an id, the purges, and for each of those by
-- a wildcard its name and itself.
local epoch, number = open_log(KEYS[1], KEYS[2], KEYS[3], ARGV[1])
local position = epoch .. '-' .. whole(number + 1)
for at = 5, #ARGV, 2 do
  for _, mark in ipairs(marks_of(KEYS[2], ARGV[at])) do
    redis.call('ZREM', KEYS[2], mark)
  end
  redis.call('ZADD', KEYS[2], 0, '\0' .. ARGV[at] .. ' ' .. position .. ' ' .. ARGV[at + 1])
end
return redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[2], position,
  'id', ARGV[3], 'at', whole(now()), 'purges', ARGV[4])

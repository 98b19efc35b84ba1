-- KEYS: log, index, expiry, signals. ARGV: the log's lifetime, and whether to give the server's uptime and mode.
local epoch, number = open_log(KEYS[1], KEYS[2], KEYS[3], ARGV[1])
own(KEYS[4], 'stream')
local first = redis.call('XRANGE', KEYS[1], '-', '+', 'COUNT', 1)[1]
local last_signal = redis.call('XREVRANGE', KEYS[4], '+', '-', 'COUNT', 1)[1]
local info = ARGV[2] == '1' and redis.pcall('INFO', 'server')
local uptime = type(info) == 'string' and string.match(info, 'uptime_in_seconds:(%d+)')
local is_cluster = type(info) == 'string' and string.find(info, '_mode:cluster') and 1 or 0
return { first[1], epoch .. '-' .. number, last_signal and last_signal[1] or '0-0', now(), uptime or false, is_cluster }

-- Stands before every script.
-- luacheck: ignore 211

local function now()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

local function whole(number)
  return string.format('%.0f', number)
end

-- A value of another type, or one that never expires, is not ours and must not block us.
local function own(key, kind)
  local found = redis.call('TYPE', key).ok
  if found ~= 'none' and (found ~= kind or redis.call('PTTL', key) < 0) then
    redis.call('DEL', key)
  end
end

local function keep(key, millis)
  if redis.call('PTTL', key) < tonumber(millis) then
    redis.call('PEXPIRE', key, millis)
  end
end

-- An entry's hash has these fields for a variant: r (the record), v (its version and end), m (a soft purge) and
-- s (the size of a large record).
local function drop_variant(key, variant)
  return redis.call('HDEL', key, 'r' .. variant, 'v' .. variant, 'm' .. variant, 's' .. variant)
end

local function version_of(key, variant)
  local version, ends = string.match(redis.call('HGET', key, 'v' .. variant) or '', '^(%x+) (%d+)$')
  return ends and tonumber(ends) > now() and version or nil, ends
end

-- Version 0.1 replaces a record and leaves its size, so a size names the version that it is of.
local function large_length(key, variant, version)
  local sized, length = string.match(redis.call('HGET', key, 's' .. variant) or '', '^(%x+) (%d+)$')
  return sized == version and tonumber(length) or nil
end

-- The members of the index that stand for the last purge by a glob: one, or none once it has been swept.
local function marks_of(index, name)
  return redis.call('ZRANGEBYLEX', index, '[\0' .. name .. ' ', '(\0' .. name .. '!')
end

-- Each variant that is newer than the one that `known` names as " variant:version".
local function newer_variants(key, known)
  own(key, 'hash')
  local newer = {}
  for _, field in ipairs(redis.call('HKEYS', key)) do
    local variant = string.match(field, '^v(%x+)$')
    local version = variant and version_of(key, variant)
    if version and version > (string.match(known, ' ' .. variant .. ':(%x+)') or '') then
      newer[#newer + 1] = variant
    end
  end
  return newer
end

-- The last position of the purge log. Entries can be purged only through the log and the index, so when
-- either is lost a new epoch begins, in which the entries of the old one are misses.
local function open_log(log, index, expiry, lifetime)
  own(log, 'stream')
  own(index, 'zset')
  own(expiry, 'zset')
  local last = redis.call('XREVRANGE', log, '+', '-', 'COUNT', 1)[1]
  local epoch, number = string.match(last and last[1] or '0-0', '(%d+)-(%d+)')
  if not (last and redis.call('ZSCORE', index, '!') and redis.call('ZSCORE', expiry, '!')) then
    epoch, number = whole(math.max(now(), epoch + 1)), '0'
    redis.call('UNLINK', log, index, expiry)
    redis.call('XADD', log, epoch .. '-0', 'id', epoch, 'at', whole(now()), 'purges', '')
    redis.call('ZADD', index, 0, '!')
    redis.call('ZADD', expiry, '+inf', '!')
  end
  for _, key in ipairs({ log, index, expiry }) do
    redis.call('PEXPIRE', key, lifetime)
  end
  return epoch, number
end

local function signal(signals, name, value)
  own(signals, 'stream')
  redis.call('XADD', signals, 'MAXLEN', '~', 10000, '*', name, value)
  redis.call('PEXPIRE', signals, 600000)
end

-- KEYS: entry. ARGV: variant, and a purge's epoch and number. Gives 0 if the variant was written since, and so stays.
-- luacheck: read globals struct
own(KEYS[1], 'hash')
local version = version_of(KEYS[1], ARGV[1])
if not version then
  return 1
end
-- Reading a large record here would block Redis, so it goes whenever it was written.
local record = not large_length(KEYS[1], ARGV[1], version) and redis.call('HGET', KEYS[1], 'r' .. ARGV[1]) or ''
if #record >= 16 then
  local epoch, number = struct.unpack('<I8I8', record)
  if epoch > tonumber(ARGV[2]) or (epoch == tonumber(ARGV[2]) and number >= tonumber(ARGV[3])) then
    return 0
  end
end
drop_variant(KEYS[1], ARGV[1])
return 1

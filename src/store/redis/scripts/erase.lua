-- KEYS: entry. ARGV: variant, a soft purge or nothing, the newest version to end or nothing.
-- Gives 1 if there was such an entry.
own(KEYS[1], 'hash')
local version = version_of(KEYS[1], ARGV[1])
if version and ARGV[3] ~= '' and version > ARGV[3] then
  return 0
elseif version and ARGV[2] ~= '' then
  -- The first mark is the earliest. Later ones count too, but cannot pile up without end.
  local marks = redis.call('HGET', KEYS[1], 'm' .. ARGV[1]) or ''
  local added = redis.pcall('HSET', KEYS[1], 'm' .. ARGV[1], string.sub(marks, 1, 8 * #ARGV[2]) .. ARGV[2])
  -- A full server has no room for the mark.
  if type(added) ~= 'number' then
    drop_variant(KEYS[1], ARGV[1])
  end
else
  drop_variant(KEYS[1], ARGV[1])
end
return version and 1 or 0

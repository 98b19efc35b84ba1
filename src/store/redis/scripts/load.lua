-- KEYS: entry. ARGV: the known versions. Gives each newer variant with its record, mark and time left. In place of a
-- large record it gives the length.
local found = {}
for _, variant in ipairs(newer_variants(KEYS[1], ARGV[1])) do
  local version, ends = version_of(KEYS[1], variant)
  local length = large_length(KEYS[1], variant, version)
  local record = not length and redis.call('HGET', KEYS[1], 'r' .. variant) or ''
  local mark = redis.call('HGET', KEYS[1], 'm' .. variant)
  found[#found + 1] = { variant, record, mark, math.max(ends - now(), 0), length or false }
end
return found

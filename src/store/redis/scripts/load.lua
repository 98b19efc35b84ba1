-- KEYS: entry. ARGV: the known versions. Gives each newer variant with its record, mark and time left.
local found = {}
for _, variant in ipairs(newer_variants(KEYS[1], ARGV[1])) do
  local fields = redis.call('HMGET', KEYS[1], 'r' .. variant, 'm' .. variant)
  local _, ends = version_of(KEYS[1], variant)
  found[#found + 1] = { variant, fields[1] or '', fields[2], math.max(ends - now(), 0) }
end
return found

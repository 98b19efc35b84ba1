-- KEYS: entry, lease. ARGV: variant, version, lifetime, the lease's token or nothing, record.
local entry, variant = KEYS[1], ARGV[1]
own(entry, 'hash')
local stored = version_of(entry, variant)
local lease = ARGV[4] ~= '' and redis.pcall('HMGET', KEYS[2], 'owner', 'lapsed') or {}
local owner, lapsed = lease[1], lease[2]
-- An unbroken lease shows which response is newer. Without one, the instances' clocks must.
local is_unbroken = owner == ARGV[4] and lapsed ~= owner
if stored and not is_unbroken and (stored >= ARGV[2] or (owner and owner ~= ARGV[4])) then
  return 0
end
local ends = whole(now() + ARGV[3])
local is_new = redis.call('HSET', entry, 'r' .. variant, ARGV[5], 'v' .. variant, ARGV[2] .. ' ' .. ends) > 0
redis.call('HDEL', entry, 'm' .. variant)
keep(entry, ARGV[3])
local others = 0
for _, field in ipairs(is_new and redis.call('HKEYS', entry) or {}) do
  local other = string.match(field, '^v(%x+)$')
  if other and other ~= variant then
    others = others + 1
    if others >= 128 or not version_of(entry, other) then
      drop_variant(entry, other)
    end
  end
end
return 1

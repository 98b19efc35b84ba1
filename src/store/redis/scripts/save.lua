-- KEYS: entry, lease. ARGV: variant, version, lifetime, the lease's token or nothing, and a step:
-- 'whole' and the record; or, around the plain HSET of a large record, 'begin' and the upload's token, and then
-- 'finish', that token and the record's length. Gives 1 unless a newer version stands in the way.
local entry, variant, step = KEYS[1], ARGV[1], ARGV[5]
own(entry, 'hash')
local stored = version_of(entry, variant)
local lease = ARGV[4] ~= '' and redis.pcall('HMGET', KEYS[2], 'owner', 'lapsed') or {}
local owner, lapsed = lease[1], lease[2]
-- An unbroken lease shows which response is newer. Without one, the instances' clocks must.
local is_unbroken = owner == ARGV[4] and lapsed ~= owner
if step == 'finish' then
  -- If another writer has come between, the record may be either's.
  if stored or redis.call('HGET', entry, 's' .. variant) ~= ARGV[6] then
    drop_variant(entry, variant)
    return 0
  end
elseif stored and not is_unbroken and (stored >= ARGV[2] or (owner and owner ~= ARGV[4])) then
  return 0
elseif step == 'begin' then
  redis.call('HSET', entry, 's' .. variant, ARGV[6])
  redis.call('HDEL', entry, 'r' .. variant, 'v' .. variant, 'm' .. variant)
  keep(entry, 120000)
  return 1
end
local field, value = 'r' .. variant, ARGV[6]
if step == 'finish' then
  field, value = 's' .. variant, ARGV[2] .. ' ' .. ARGV[7]
end
local is_new = redis.call('HSET', entry, field, value, 'v' .. variant, ARGV[2] .. ' ' .. whole(now() + ARGV[3])) > 0
redis.call('HDEL', entry, 'm' .. variant)
if step == 'whole' then
  redis.call('HDEL', entry, 's' .. variant)
end
keep(entry, ARGV[3])
local others = 0
for _, name in ipairs(is_new and redis.call('HKEYS', entry) or {}) do
  local other = string.match(name, '^v(%x+)$')
  if other and other ~= variant then
    others = others + 1
    if others >= 128 or not version_of(entry, other) then
      drop_variant(entry, other)
    end
  end
end
return 1

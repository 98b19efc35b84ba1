-- KEYS: index, expiry, and perhaps a cursor. ARGV: a range of members, and a limit. Gives each member with its score.
-- With a cursor, the range starts where the last call with it stopped, and at the end it starts over.
local first, cursor = ARGV[1], KEYS[3]
if cursor then
  own(cursor, 'hash')
  first = '(' .. (redis.call('HGET', cursor, 'after') or '\1')
end
local found = {}
for _, member in ipairs(redis.call('ZRANGEBYLEX', KEYS[1], first, ARGV[2], 'LIMIT', 0, ARGV[3])) do
  found[#found + 1] = { member, redis.call('ZSCORE', KEYS[2], member) or '' }
end
if cursor then
  -- A full server refuses only a script's first write, and never a removal.
  redis.call('DEL', cursor)
  if #found == tonumber(ARGV[3]) then
    redis.call('HSET', cursor, 'after', found[#found][1])
    redis.call('PEXPIRE', cursor, 86400000)
  end
end
return found

-- wrk's requests. Arguments: how many keys (0: each is new), a path prefix, and how many
-- bearer tokens or 0. Any further arguments are those tokens.
-- luacheck: globals wrk init request done
-- A prime, so that neighbours in memory are not asked for one after another.
local STRIDE = 7919
local turn, keys, callers, template, tokens = 0, 0, 0, '', {}

function init(arguments)
  keys, callers = tonumber(arguments[1]), tonumber(arguments[3])
  for caller = 0, callers - 1 do
    tokens[caller] = arguments[4 + caller] or string.format('ghp_%036d', caller)
  end
  local headers = wrk.headers
  headers.Authorization = callers > 0 and 'Bearer %s' or nil
  template = wrk.format('GET', arguments[2] .. (callers > 0 and '0' or '%d'), headers)
end

-- Each request is made anew, so that many keys cost wrk about what one does.
function request()
  turn = turn + 1
  local key = keys > 0 and turn * STRIDE % keys or turn
  return string.format(template, tokens[key] or key)
end

function done(summary)
  local errors = summary.errors
  io.write(string.format('{"requests":%d,"bytes":%d,"errors":%d}\n', summary.requests, summary.bytes,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end

#!lua flags=allow-oom
-- Take back a batch that nobody has claimed, and return 1. On a claimed one, leave the list of
-- steps to `stop`, if there is one, for its worker to find.
local run, events = run_keys(), key()
require_leader()
local run_id, token, stop = arg(), arg(), arg()

local batch = run.batches .. ':' .. token
local size, holder = unpack(call('HMGET', batch, 'end', 'claim'))
if not size then return 0 end
if not holder then
  report(run, events, run_id, token, 0, 0, '', 0, true)
  return 1
end
if stop ~= '' then call('HSET', batch, 'stop', stop) end
return 0

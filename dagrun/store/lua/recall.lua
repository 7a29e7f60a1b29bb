#!lua flags=allow-oom
-- Take back a batch that nobody has claimed. On a claimed one, leave a request to stop.
--
-- Keys
--   run              the run's keys
--   events           the stream that the leader reads
--   leader           the leader's term
-- Arguments
--   term             the caller's term
--   run_id           the run's id
--   token            the batch's token
--   stop             the encoded keys of the steps to stop, or '' to ask nothing
-- Returns
--   1 if the batch was taken back, else 0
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

#!lua flags=allow-oom
-- Ask for a live run, or one step of it, to be cancelled. Claims see a cancelled run at once.
--
-- Keys
--   run              the run's keys
--   events           the stream that the leader reads
-- Arguments
--   run_id           the run's id
--   step             a step's key, or '' for the whole run
-- Returns
--   1, or 0 if the run is gone or has ended
local run, events = run_keys(), key()
local run_id, step = arg(), arg()

local found = call('HMGET', run.summary, 'stamp', 'ended_at')
if not found[1] or found[2] then return 0 end
if step == '' then
  call('HSET', run.summary, 'cancel', 1, 'halted', 1)
else
  call('SADD', run.cancelled, step)
end
call('XADD', events, '*', 'cancel', run_id, 'step', step)
return 1

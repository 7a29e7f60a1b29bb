#!lua flags=allow-oom
-- Ask for a live run, or one step of it, to be cancelled. Claims see a cancelled run at once.
local run, events = run_keys(), key()
local run_id, step = arg(), arg()

local found = call('HMGET', run.head, 'stamp', 'ended_at')
if not found[1] or found[2] then return 0 end
if step == '' then
  call('HSET', run.head, 'cancel', 1, 'halted', 1)
else
  call('SADD', run.cancelled, step)
end
call('XADD', events, '*', 'cancel', run_id, 'step', step)
return 1

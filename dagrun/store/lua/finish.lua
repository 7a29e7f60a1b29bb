#!lua flags=allow-oom
-- End a run, start its retention time, and wake those who wait for it.
local run, live, expiry = run_keys(), key(), key()
require_leader()
local run_id, status, failure, progress, retention = arg(), arg(), arg(), arg(), arg()

if call('SREM', live, run_id) == 0 then return end
for _, token in ipairs(call('SMEMBERS', run.batches)) do
  call('UNLINK', run.batches .. ':' .. token, run.batches .. ':' .. token .. ':untold')
end
call('UNLINK', run.batches)
local time = now()
call('HSET', run.head, 'status', status, 'error', failure, 'progress', progress, 'ended_at', time)
call('ZADD', expiry, tonumber(time) + tonumber(retention), run_id)
call('XADD', run.ended, '*', 'status', status)

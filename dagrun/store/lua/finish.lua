#!lua flags=allow-oom
-- End a run, start its retention time, and wake those who wait for it.
--
-- Keys
--   run              the run's keys
--   live             the scope's live runs
--   expiry           the ended runs, by when they are removed
--   leader           the leader's term
-- Arguments
--   term             the caller's term
--   run_id           the run's id
--   status           how it ended
--   failure          its encoded Failure, or an encoded nil
--   progress         its encoded Progress
--   retention        how many seconds it is kept
local run, live, expiry = run_keys(), key(), key()
require_leader()
local run_id, status, failure, progress, retention = arg(), arg(), arg(), arg(), arg()

if call('SREM', live, run_id) == 0 then return end
for _, token in ipairs(call('SMEMBERS', run.batches)) do
  call('UNLINK', run.batches .. ':' .. token, run.batches .. ':' .. token .. ':untold')
end
call('UNLINK', run.batches)
local time = now()
call('HSET', run.summary, 'status', status, 'error', failure, 'progress', progress,
  'ended_at', time)
call('ZADD', expiry, tonumber(time) + tonumber(retention), run_id)
call('XADD', run.ended, '*', 'status', status)

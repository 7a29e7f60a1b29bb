#!lua flags=allow-oom
-- Store a batch, for one slot to claim. keys.py lists the fields of its hash.
--
-- Keys
--   run              the run's keys
--   leader           the leader's term
-- Arguments
--   term             the caller's term
--   token            the batch's token
--   body             the encoded Batch
--   size             how many steps it has
--   worker           the worker that it is sent to
--   step             the key of its first step
--   is_teardown      1 if it may start when the run has halted
local run = run_keys()
require_leader()
local token, body, size, worker, step, is_teardown = arg(), arg(), arg(), arg(), arg(), arg()

if call('SADD', run.batches, token) == 0 then return end
call('HSET', run.batches .. ':' .. token, 'body', body, 'told', 0, 'done', 0, 'end', size,
  'worker', worker, 'step', step, 'is_teardown', is_teardown)
call('HSET', run.summary, 'status', 'running')

#!lua flags=allow-oom
-- Open a batch, for one slot to claim. Its steps from place `done` up to `end` are to come,
-- and those before `told` have been reported.
local run = run_keys()
require_leader()
local token, body, size, worker, step, is_teardown = arg(), arg(), arg(), arg(), arg(), arg()

if call('SADD', run.batches, token) == 0 then return end
call('HSET', run.batches .. ':' .. token, 'body', body, 'told', 0, 'done', 0, 'end', size,
  'worker', worker, 'step', step, 'is_teardown', is_teardown)
call('HSET', run.head, 'status', 'running')

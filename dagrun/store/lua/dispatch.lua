#!lua flags=allow-oom
-- Store a batch, for one slot to claim. keys.py lists the fields of its hash.
--
-- Keys
--   run              the run's keys
--   inbox_list       the inbox of its shared slot; unused if it has none
--   leader           the leader's term
-- Arguments
--   term             the caller's term
--   token            the batch's token
--   body             the encoded Batch
--   size             how many steps it has
--   worker           the worker that it is sent to
--   step             the key of its first step
--   is_teardown      1 if it may start when the run has halted
--   inbox            the name of its shared slot, or ''
--   entry            what to put in that inbox, or '' if the batch goes as a Celery message
--   inbox_seconds    how long an inbox that nobody reads is kept
local run, inbox_list = run_keys(), key()
require_leader()
local token, body, size, worker, step, is_teardown = arg(), arg(), arg(), arg(), arg(), arg()
local inbox, entry, inbox_seconds = arg(), arg(), arg()

if call('SADD', run.batches, token) == 0 then return end
call('HSET', run.batches .. ':' .. token, 'body', body, 'told', 0, 'done', 0, 'end', size,
  'worker', worker, 'step', step, 'is_teardown', is_teardown, 'inbox', inbox)
call('HSET', run.summary, 'status', 'running')
if entry ~= '' then
  call('RPUSH', inbox_list, entry)
  call('EXPIRE', inbox_list, inbox_seconds)
end

#!lua flags=allow-oom
-- Give a batch to the first slot that asks. If its run has halted, hand it back instead.
--
-- Keys
--   run              the run's keys
--   events           the stream that the leader reads
-- Arguments
--   run_id           the run's id
--   token            the batch's token
--   claim            a nonce that this delivery of the message has made up
--   slot             the slot's number
--   time             now, by the worker's clock
-- Returns
--   the encoded Batch, or nil if it is gone or has another holder
local run, events = run_keys(), key()
local run_id, token, claim, slot, time = arg(), arg(), arg(), arg(), arg()

local batch = run.batches .. ':' .. token
local body, holder, is_teardown = unpack(call('HMGET', batch, 'body', 'claim', 'is_teardown'))
if not body then return false end
if holder then return holder == claim and body end
if is_teardown == '0' and call('HEXISTS', run.summary, 'halted') == 1 then
  report(run, events, run_id, token, 0, 0, '', 0, true)
  return false
end
call('HSET', batch, 'claim', claim, 'slot', slot, 'since', time)
return body

#!lua
-- Start a run, or start an ended one again.
--
-- Keys
--   run              the run's keys
--   format_key       the store's format version
--   runs             every run, by the time of its submit
--   expiry           the ended runs, by when they are removed
--   trash            the set of blobs to delete
--   live             the scope's live runs
--   events           the stream that the leader reads
-- Arguments
--   run_id           the run's id
--   store_format     the format version of a store that has none yet
--   format           the run's format version
--   scope            the scope that is to run it
--   spec             its encoded RunSpec
--   generation       new for this submit or resume
--   earlier          the generation that a resume expects to find, or ''
--   deadline         by Redis's clock; the caller has given up on a command that comes later
--   values           list: each key and its value, or its pointer
--   large            list: the staged values, as `is_staged` takes them
--   dropped_values   list: the keys of the values that a resume discards
--   records          list: each step's key and the StepRecord that a resume gives it
--   dropped_records  list: the keys of the records that a resume discards
--   logs             list: each `<attempt>:<step>` and its text, for the steps with new keys
--   dropped_logs     list: the logs that a resume discards or moves
-- Returns
--   'accepted', also for a repeat of the same command
--   'taken' if the id is another submit's
--   'late' if the deadline has passed, or a staged value has expired
local run, format_key, runs, expiry, trash, live, events =
  run_keys(), key(), key(), key(), key(), key(), key()
local run_id, store_format, format, scope, spec, generation, earlier, deadline =
  arg(), arg(), arg(), arg(), arg(), arg(), arg(), arg()
local values, large, dropped_values, records, dropped_records =
  list(), list(), list(), list(), list()
local logs, dropped_logs = list(), list()

local found = call('HMGET', run.summary, 'stamp', 'ended_at')
if found[1] == generation then return 'accepted' end
if (found[1] or '') ~= earlier or (found[1] and not found[2]) then return 'taken' end
local time = now()
if tonumber(time) > tonumber(deadline) or not is_staged(large) then return 'late' end

call('SET', format_key, store_format, 'NX')
drop_values(run, trash, dropped_values)
put_values(run, trash, values, large)
call_with('HDEL', run.records, dropped_records)
call_with('HSET', run.records, records)
call_with('HDEL', run.logs, dropped_logs)
call_with('HSET', run.logs, logs)
call('HDEL', run.summary, 'ended_at', 'error', 'halt', 'halted', 'cancel', 'progress')
call('HSETNX', run.summary, 'submitted_at', time)
if call('HEXISTS', run.summary, 'has_files') == 1 then format = math.max(format, 2) end
call('HSET', run.summary, 'format', format, 'scope', scope, 'spec', spec, 'stamp', generation,
  'status', 'pending', 'began_at', time, 'reads_files', 1)
call('UNLINK', run.cancelled, run.ended)
call('ZADD', runs, 'NX', time, run_id)
call('ZREM', expiry, run_id)
call('SADD', live, run_id)
call('XADD', events, '*', 'submitted', run_id)
return 'accepted'

#!lua
-- Start a run, or start an ended one again. `earlier` is the stamp that a resume expects to find.
-- A command that waited in a paused Redis finds its deadline past, and leaves nothing.
local run, format_key, runs, expiry, trash, live, events =
  run_keys(), key(), key(), key(), key(), key(), key()
local run_id, format, scope, spec, stamp, earlier, deadline =
  arg(), arg(), arg(), arg(), arg(), arg(), arg()
local values, large, dropped_values, records, dropped_records =
  list(), list(), list(), list(), list()

local found = call('HMGET', run.head, 'stamp', 'ended_at')
if found[1] == stamp then return 'accepted' end
if (found[1] or '') ~= earlier or (found[1] and not found[2]) then return 'taken' end
local time = now()
if tonumber(time) > tonumber(deadline) or not is_staged(large) then return 'late' end

call('SET', format_key, format, 'NX')
drop_values(run, trash, dropped_values)
put_values(run, trash, values, large)
call_with('HDEL', run.records, dropped_records)
call_with('HSET', run.records, records)
call('HDEL', run.head, 'ended_at', 'error', 'halt', 'halted', 'cancel', 'progress')
call('HSETNX', run.head, 'submitted_at', time)
call('HSET', run.head, 'format', format, 'scope', scope, 'spec', spec, 'stamp', stamp,
  'status', 'pending', 'began_at', time)
call('UNLINK', run.cancelled, run.ended)
call('ZADD', runs, 'NX', time, run_id)
call('ZREM', expiry, run_id)
call('SADD', live, run_id)
call('XADD', events, '*', 'submitted', run_id)
return 'accepted'

#!lua flags=allow-oom
-- Store the outputs, logs and records of a batch's next steps, and report them to the leader.
--
-- Only the holder of the claim may, and only at the batch's cursor, so each step is committed once.
-- docs/architecture.md has a worked example.
--
-- Keys
--   run              the run's keys
--   events           the stream that the leader reads
--   trash            the set of blobs to delete
--   leader           the leader's term
-- Arguments
--   term             the caller's term if the leader commits for a lost worker, else ''
--   run_id           the run's id
--   token            the batch's token
--   claim            the holder's nonce
--   first            the index of the first step in `records`
--   last             the steps from this index on are handed back
--   next_step        the key of the step that the batch is then at
--   time             now, by the caller's clock
--   is_lost          1 if the worker has died
--   defer_report     1 to store all this now, and report it with the next commit
--   halts            1 if one of these steps halts the run
--   records          list: each step's key and its encoded StepRecord
--   values           list: each key and its value, or its pointer
--   large            list: the staged values, as `is_staged` takes them
--   logs             list: each `<attempt>:<step>` and its text
-- Returns
--   one of the `CommitResult`s in batches.py, and the batch's cursor
local run, events, trash = run_keys(), key(), key()
require_leader(true)
local run_id, token, claim, first, last = arg(), arg(), arg(), tonumber(arg()), tonumber(arg())
local next_step, time, is_lost, defer_report, halts = arg(), arg(), arg(), arg(), arg()
local records, values, large, logs = list(), list(), list(), list()

local batch = run.batches .. ':' .. token
local holder, reported, cursor, old_end, stop, is_teardown =
  unpack(call('HMGET', batch, 'claim', 'told', 'done', 'end', 'stop', 'is_teardown'))
if holder ~= claim then return { 'stale', 0 } end
reported, cursor, old_end = tonumber(reported), tonumber(cursor), tonumber(old_end)
if cursor ~= first then return { 'moved', cursor } end
local count = records.size / 2
if cursor + count > old_end then return { 'stale', cursor } end
if not is_staged(large) then return { 'unstaged', cursor } end

-- All the checks have passed. Nothing was written before this line.
put_values(run, trash, values, large)
call_with('HSET', run.logs, logs)
call_with('HSET', run.records, records)
if halts == '1' then call('HSET', run.summary, 'halted', 1) end
cursor, last = cursor + count, math.min(last, old_end)
local unreported, encoded = batch .. ':untold', {}
for at = records.from + 1, records.to, 2 do encoded[#encoded + 1] = ARGV[at] end
encoded = table.concat(encoded)
-- The report can wait only while the batch goes on, whole.
if defer_report == '1' and halts == '0' and cursor < last and last == old_end then
  call('APPEND', unreported, encoded)
  call('HSET', batch, 'done', cursor, 'step', next_step, 'since', time)
elseif cursor > reported or last < old_end then
  if cursor < last then
    call('HSET', batch, 'told', cursor, 'done', cursor, 'end', last, 'step', next_step)
    if count > 0 then call('HSET', batch, 'since', time) end
  end
  local header = struct.pack('>BI4', 0xdd, cursor - reported) -- of a MessagePack list
  local earlier = call('GETDEL', unreported) or ''
  local all = header .. earlier .. encoded
  report(run, events, run_id, token, reported, last, all, is_lost, cursor >= last)
end
local is_halted = is_teardown == '0' and call('HEXISTS', run.summary, 'halted') == 1
return { (stop or is_halted or cursor >= last) and 'stop' or 'go', cursor }

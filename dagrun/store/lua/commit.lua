#!lua flags=allow-oom
-- Store the outputs, logs and records of a batch's next steps, and tell the leader.
--
-- Only the holder of the claim may, and only at the batch's cursor, so each step is committed once.
-- `last` can cut the batch short, which hands the rest back. Returns a verdict and the cursor.
-- A quiet commit is as lasting as any, but the leader hears of it only with the batch's next report.
local run, events, trash = run_keys(), key(), key()
require_leader(true) -- the leader commits for a worker that is lost
local run_id, token, claim, first, last = arg(), arg(), arg(), tonumber(arg()), tonumber(arg())
local next_step, time, halts, is_lost, is_quiet = arg(), arg(), arg(), arg(), arg()
local records, values, large, logs = list(), list(), list(), list()

local batch = run.batches .. ':' .. token
local holder, told, done, old_end, stop, is_teardown =
  unpack(call('HMGET', batch, 'claim', 'told', 'done', 'end', 'stop', 'is_teardown'))
if holder ~= claim then return { 'stale', 0 } end
told, done, old_end = tonumber(told), tonumber(done), tonumber(old_end)
if done ~= first then return { 'moved', done } end
local count = records.size / 2
if done + count > old_end then return { 'stale', done } end
if not is_staged(large) then return { 'unstaged', done } end

put_values(run, trash, values, large)
call_with('HSET', run.logs, logs)
call_with('HSET', run.records, records)
if halts == '1' then call('HSET', run.head, 'halted', 1) end
done, last = done + count, math.min(last, old_end)
local untold, encoded = batch .. ':untold', {}
for at = records.from + 1, records.to, 2 do encoded[#encoded + 1] = ARGV[at] end
encoded = table.concat(encoded)
if is_quiet == '1' and halts == '0' and done < last and last == old_end then
  call('APPEND', untold, encoded)
  call('HSET', batch, 'done', done, 'step', next_step, 'since', time)
elseif done > told or last < old_end then
  if done < last then
    call('HSET', batch, 'told', done, 'done', done, 'end', last, 'step', next_step)
    if count > 0 then call('HSET', batch, 'since', time) end
  end
  local header = struct.pack('>BI4', 0xdd, done - told) -- of a MessagePack list
  local earlier = call('GETDEL', untold) or ''
  report(run, events, run_id, token, told, last, header .. earlier .. encoded, is_lost, done >= last)
end
local is_halted = is_teardown == '0' and call('HEXISTS', run.head, 'halted') == 1
return { (stop or is_halted or done >= last) and 'stop' or 'go', done }

#!lua flags=allow-oom
-- Commit some steps of a shared slot's batch, hand back others, and report both to the leader.
--
-- Only the holder of the claim may, and only for steps that are not yet settled, so each step is
-- committed once.
--
-- Keys
--   run              the run's keys
--   events           the stream that the leader reads
--   trash            the set of blobs to delete
--   leader           the leader's term
-- Arguments
--   term             the caller's term if the leader settles for a lost worker, else ''
--   run_id           the run's id
--   token            the batch's token
--   claim            the holder's nonce
--   is_lost          1 if one of the steps handed back may have killed the process
--   started          list: the index of each step that has started, and when
--   ended            list: the index of each step in `records`
--   handed_back      list: indexes
--   live             list: the index of each running step that has a log in `logs`
--   halts            1 if one of the ended steps halts the run
--   records          list: each step's key and its encoded StepRecord
--   values           list: each key and its value, or its pointer
--   large            list: the staged values, as `is_staged` takes them
--   logs             list: each `<attempt>:<step>` and its text
-- Returns
--   one of the `CommitResult`s in batches.py; after `moved`, the indexes that are settled already
local run, events, trash = run_keys(), key(), key()
require_leader(true)
local run_id, token, claim, is_lost = arg(), arg(), arg(), arg()
local started, ended, handed_back, live = list(), list(), list(), list()
local halts, records, values, large, logs = arg(), list(), list(), list(), list()

local batch = run.batches .. ':' .. token
local holder, size, stop, is_teardown =
  unpack(call('HMGET', batch, 'claim', 'end', 'stop', 'is_teardown'))
if holder ~= claim then return { 'stale' } end

local repeated = { 'moved' }
local function indexes_in(range)
  local indexes = {}
  for at = range.from, range.to do
    indexes[#indexes + 1] = tonumber(ARGV[at])
    if call('HGET', batch, 'step:' .. ARGV[at]) == 'settled' then
      repeated[#repeated + 1] = tonumber(ARGV[at])
    end
  end
  return indexes
end
ended, handed_back = indexes_in(ended), indexes_in(handed_back)
indexes_in(live) -- a late one must not replace the whole log
if #repeated > 1 then return repeated end
if not is_staged(large) then return { 'unstaged' } end

-- All the checks have passed. Nothing was written before this line.
put_values(run, trash, values, large)
call_with('HSET', run.logs, logs)
call_with('HSET', run.records, records)
if halts == '1' then call('HSET', run.summary, 'halted', 1) end
for at = started.from, started.to, 2 do call('HSETNX', batch, 'step:' .. ARGV[at], ARGV[at + 1]) end
local count = #ended + #handed_back
if count > 0 then
  local encoded = { struct.pack('>BI4', 0xdd, #ended) } -- the header of a MessagePack list
  for at = records.from + 1, records.to, 2 do encoded[#encoded + 1] = ARGV[at] end
  call('XADD', events, '*', 'settled', run_id, token, is_lost,
    cmsgpack.pack({ ended, handed_back }), table.concat(encoded))
  if call('HINCRBY', batch, 'settled', count) == tonumber(size) then
    call('UNLINK', batch)
    call('SREM', run.batches, token)
    return { 'stop' }
  end
  for _, index in ipairs(ended) do call('HSET', batch, 'step:' .. index, 'settled') end
  for _, index in ipairs(handed_back) do call('HSET', batch, 'step:' .. index, 'settled') end
end
local is_halted = is_teardown == '0' and call('HEXISTS', run.summary, 'halted') == 1
return { (stop or is_halted) and 'stop' or 'go' }

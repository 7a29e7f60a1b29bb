#!lua flags=allow-oom
-- Remove an ended run. Its files and blobs go to the trash.
--
-- Keys
--   run              the run's keys
--   runs             every run, by the time of its submit
--   expiry           the ended runs, by when they are removed
--   trash            the set of blobs to delete
-- Arguments
--   run_id           the run's id
--   generation       the one that the caller read
--   folders          list: the folders of its files and blobs
-- Returns
--   1, or 0 if the run is live or has been resumed since
local run, runs, expiry, trash = run_keys(), key(), key(), key()
local run_id, generation, folders = arg(), arg(), list()

local found = call('HMGET', run.summary, 'stamp', 'ended_at')
if found[1] and (found[1] ~= generation or not found[2]) then return 0 end
for _, name in ipairs(call('HKEYS', run.large)) do call('UNLINK', run.large .. ':' .. name) end
call_with('SADD', trash, folders)
call('UNLINK', unpack(KEYS, 1, 8))
call('ZREM', runs, run_id)
call('ZREM', expiry, run_id)
return 1

#!lua flags=allow-oom
-- Remove an ended run, if it is still the one with this stamp. Its blobs go to the trash.
local run, runs, expiry, trash = run_keys(), key(), key(), key()
local run_id, stamp, blob_folder = arg(), arg(), arg()

local found = call('HMGET', run.head, 'stamp', 'ended_at')
if found[1] and (found[1] ~= stamp or not found[2]) then return 0 end
for _, name in ipairs(call('HKEYS', run.large)) do call('UNLINK', run.large .. ':' .. name) end
if blob_folder ~= '' then call('SADD', trash, blob_folder) end
call('UNLINK', unpack(KEYS, 1, 8))
call('ZREM', runs, run_id)
call('ZREM', expiry, run_id)
return 1

#!lua flags=allow-oom
-- Delete values that nothing will read again.
local run, trash = run_keys(), key()
require_leader()

drop_values(run, trash, list())

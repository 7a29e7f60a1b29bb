#!lua flags=allow-oom
-- Delete values that nothing will read again.
--
-- Keys
--   run              the run's keys
--   trash            the set of blobs to delete
--   leader           the leader's term
-- Arguments
--   term             the caller's term
--   names            list: the values' keys
local run, trash = run_keys(), key()
require_leader()

local names = list()
drop_values(run, trash, names)

#!lua flags=allow-oom
-- Run one plain command on one key, if the caller still leads.
local target = key()
require_leader()

call_with(arg(), target, list())

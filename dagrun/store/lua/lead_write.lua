#!lua flags=allow-oom
-- Run one plain command on one key, if the caller still leads.
--
-- Keys
--   target           the key to write
--   leader           the leader's term
-- Arguments
--   term             the caller's term
--   command          such as HSET
--   arguments        list: what follows the key
local target = key()
require_leader()

local command, arguments = arg(), list()
call_with(command, target, arguments)

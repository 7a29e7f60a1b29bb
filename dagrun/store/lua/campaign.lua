#!lua flags=allow-oom
-- Become the leader, if there is none or the caller was it.
-- Each term has a new number, so a write from an earlier one that arrives late is refused.
--
-- Keys
--   leader           the leader's term
--   epoch            counts the terms
-- Arguments
--   name             the coordinator's name
--   milliseconds     how long the lease lasts
-- Returns
--   the new term, or nil if another coordinator leads
local leader, epoch = key(), key()
local name, milliseconds = arg(), arg()

local current = call('GET', leader)
if current and string.match(current, ' (.*)') ~= name then return false end
local term = call('INCR', epoch) .. ' ' .. name
call('SET', leader, term, 'PX', milliseconds)
return term

#!lua flags=allow-oom
-- Renew a worker's lease.
--
-- Keys
--   workers          what each worker can do
--   heartbeats       each worker's last heartbeat
--   needs_reconnect  the workers that should reconnect to the broker
--   events           the stream that the leader reads
-- Arguments
--   name             the worker's name
--   heartbeat        its encoded Heartbeat
--   info             its encoded WorkerInfo, or '' if that has been sent before
--   wake_leader      1 if its state has changed
-- Returns
--   'unknown' if the store lacks its info, and nothing was written
--   'reconnect', once, if the leader's messages do not reach it
--   'ok' otherwise
local workers, heartbeats, needs_reconnect, events = key(), key(), key(), key()
local name, heartbeat, info, wake_leader = arg(), arg(), arg(), arg()

if info ~= '' then
  call('HSET', workers, name, info)
elseif call('HEXISTS', workers, name) == 0 then
  return 'unknown'
end
call('HSET', heartbeats, name, now() .. ' ' .. heartbeat)
if wake_leader == '1' then call('XADD', events, '*', 'workers', name) end
return call('SREM', needs_reconnect, name) == 1 and 'reconnect' or 'ok'

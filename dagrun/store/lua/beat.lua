#!lua flags=allow-oom
-- Renew a worker's lease. Returns 0 if the worker is not known, and has not said what it can do.
-- The leader is woken when there is `news`.
local workers, beats, events = key(), key(), key()
local name, beat, info, news = arg(), arg(), arg(), arg()

if info ~= '' then
  call('HSET', workers, name, info)
elseif call('HEXISTS', workers, name) == 0 then
  return 0
end
call('HSET', beats, name, now() .. ' ' .. beat)
if news == '1' then call('XADD', events, '*', 'workers', name) end
return 1

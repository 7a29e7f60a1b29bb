#!lua flags=allow-oom
-- Renew a worker's lease. The leader is woken when there is `news`. The answer is 'unknown' if the
-- worker has yet to say what it can do, and 'deaf', once, if the leader's messages do not reach it.
local workers, beats, deaf, events = key(), key(), key(), key()
local name, beat, info, news = arg(), arg(), arg(), arg()

if info ~= '' then
  call('HSET', workers, name, info)
elseif call('HEXISTS', workers, name) == 0 then
  return 'unknown'
end
call('HSET', beats, name, now() .. ' ' .. beat)
if news == '1' then call('XADD', events, '*', 'workers', name) end
return call('SREM', deaf, name) == 1 and 'deaf' or 'heard'

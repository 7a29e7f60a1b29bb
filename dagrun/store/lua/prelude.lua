-- Goes before every script. dagrun/store/keys.py says what each key holds.
--
-- A script takes its keys and arguments in order, with `run_keys`, `key`, `arg` and `list`.
--
-- Scripts that move an accepted run on are flagged allow-oom, so that a full Redis can still
-- end runs and release their values.
local call = redis.call
local key_at, arg_at = 0, 0

local function key()
  key_at = key_at + 1
  return KEYS[key_at]
end

local function run_keys()
  key_at = 8
  return {
    summary = KEYS[1], values = KEYS[2], large = KEYS[3], records = KEYS[4],
    logs = KEYS[5], batches = KEYS[6], cancelled = KEYS[7], ended = KEYS[8],
  }
end

local function arg()
  arg_at = arg_at + 1
  return ARGV[arg_at]
end

-- A list among the arguments, as the range of its positions in ARGV. Its length is sent first.
local function list()
  local from, size = arg_at + 2, tonumber(ARGV[arg_at + 1])
  arg_at = from + size - 1
  return { from = from, to = arg_at, size = size }
end

-- Lua unpacks only a few thousand values at once.
local function call_with(command, target, range)
  for at = range.from, range.to, 2000 do
    call(command, target, unpack(ARGV, at, math.min(at + 1999, range.to)))
  end
end

local function now()
  local time = call('TIME')
  return string.format('%d.%06d', time[1], time[2])
end

-- Fail unless the caller leads. This takes the next key, `leader`, and the next argument, `term`.
local function require_leader(or_worker)
  local leader, term = key(), arg()
  if or_worker and term == '' then return end
  if call('GET', leader) ~= term then error({ err = 'DEPOSED' }) end
end

local function drop_large(run, trash, name)
  local blob = call('HGET', run.large, name)
  if not blob then return end
  if blob == '' then call('UNLINK', run.large .. ':' .. name) else call('SADD', trash, blob) end
  call('HDEL', run.large, name)
end

local function drop_values(run, trash, names)
  if call('EXISTS', run.large) == 1 then
    for at = names.from, names.to do drop_large(run, trash, ARGV[at]) end
  end
  call_with('HDEL', run.values, names)
end

-- `large` lists four arguments for each value: its key, staged key, number of pieces and blob.
local function is_staged(large)
  for at = large.from, large.to, 4 do
    if call('HLEN', ARGV[at + 1]) ~= tonumber(ARGV[at + 2]) then return false end
  end
  return true
end

local function put_values(run, trash, values, large)
  for at = large.from, large.to, 4 do
    local name, blob = ARGV[at], ARGV[at + 3]
    if call('HGET', run.large, name) ~= blob or blob == '' then drop_large(run, trash, name) end
    call('HSET', run.large, name, blob)
    if blob == '' then
      call('RENAME', ARGV[at + 1], run.large .. ':' .. name)
      call('PERSIST', run.large .. ':' .. name)
    elseif string.sub(blob, 1, 5) == 'home:' then
      -- A file in an embedded store's folder, which the readers of format 1 would not find.
      call('HSET', run.summary, 'has_files', 1)
      if (tonumber(call('HGET', run.summary, 'format')) or 1) < 2 then
        call('HSET', run.summary, 'format', 2)
      end
    else
      call('HSET', run.summary, 'has_blobs', 1)
    end
  end
  call_with('HSET', run.values, values)
end

-- Tell the leader that steps from index `first` have ended, and that the batch now ends at `last`.
local function report(run, events, run_id, token, first, last, records, is_lost, is_over)
  call('XADD', events, '*', 'report', run_id, token, first, last, records, 'lost', is_lost)
  if is_over then
    call('UNLINK', run.batches .. ':' .. token)
    call('SREM', run.batches, token)
  end
end

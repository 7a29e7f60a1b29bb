#!lua flags=no-writes
-- Find which of some values are not stored.
--
-- Keys
--   values           a run's values
-- Arguments
--   names            list: the values' keys
-- Returns
--   the keys that are not stored
local values, names, absent = key(), list(), {}

for at = names.from, names.to do
  if call('HEXISTS', values, ARGV[at]) == 0 then absent[#absent + 1] = ARGV[at] end
end
return absent

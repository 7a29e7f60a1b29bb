#!lua flags=no-writes
-- Return those of these values' keys that are not stored.
local values, names, absent = key(), list(), {}

for at = names.from, names.to do
  if call('HEXISTS', values, ARGV[at]) == 0 then absent[#absent + 1] = ARGV[at] end
end
return absent

"""The limits on what dagrun accepts. docs/limits.md lists them for users."""

MIB = 1024 * 1024

FILE_BYTES = 64 * MIB
STEPS = 1_000_000
MAP_ITEMS = 10_000_000
PIPELINE_DEPTH = 50
EXPRESSION_DEPTH = 64
VALUE_BYTES = 4000 * MIB
LOG_BYTES = 128 * 1024
ERROR_CHARACTERS = 16_000

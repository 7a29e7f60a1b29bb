"""Whether a step that failed is tried again, and when. Both follow from its record alone."""

from __future__ import annotations

import zlib

from msgspec import structs

from dagrun.model.options import Options
from dagrun.model.records import Outcome, StepRecord

MOST_DEATHS = 3
DEFAULT_BACKOFF = 1.0
LONGEST_BACKOFF = 600.0
_JITTER = 0.25


def count(record: StepRecord | None, outcome: Outcome) -> int:
    attempts = record.attempts[record.attempts_before_resume :] if record else ()
    return sum(attempt.outcome == outcome for attempt in attempts)


def delay(record: StepRecord, options: Options, seed: str) -> float | None:
    """The seconds until the next attempt, or None if there will be none."""
    last = record.attempts[-1]
    if last.permanent:
        return None
    if last.outcome == "lost":
        return 0.0 if count(record, "lost") < MOST_DEATHS else None
    failures = count(record, "failed")
    if failures > (options.retries or 0):
        return None
    first = DEFAULT_BACKOFF if options.backoff is None else options.backoff
    # The jitter is a hash, so a coordinator that takes over arrives at the same time.
    jitter = zlib.crc32(f"{seed}#{failures}".encode(errors="replace")) / 2**32
    doubled = first * 2.0 ** min(failures - 1, 64)
    return min(doubled * (1 + _JITTER * jitter), max(LONGEST_BACKOFF, first))


def given_up(record: StepRecord) -> StepRecord:
    """Explain a step that has died too often. Any other record is returned as it is."""
    last = record.attempts[-1]
    if last.permanent or last.error is None or count(record, "lost") < MOST_DEATHS:
        return record
    message = (
        f"the step's process died {MOST_DEATHS} times, so it is not run again. The last time, "
        f"{last.error.message} Look for a crash in native code, or for too little memory."
    )
    last = structs.replace(last, error=structs.replace(last.error, message=message), permanent=True)
    return structs.replace(record, attempts=(*record.attempts[:-1], last))

"""Whether a step that failed is tried again, and when. Both follow from its record alone."""

from __future__ import annotations

import zlib

from msgspec import structs

from dagrun.model.options import Options
from dagrun.model.records import Outcome, StepRecord
from dagrun.scheduling.steps import StepState

MOST_DEATHS = 3
DEFAULT_BACKOFF = 1.0
LONGEST_BACKOFF = 600.0
_JITTER = 0.25
_SUSPECTS_DIVISOR = 8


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


def suspect(step: StepState) -> None:
    """The step was running when a process died, so keep it from taking others down again.

    Those of a shared slot run again in ever smaller groups, until the one at fault is alone.
    """
    is_known_cause = count(step.record, "lost") > 0
    smaller = step.requirements.concurrency // _SUSPECTS_DIVISOR
    set_apart(step, 1 if is_known_cause else max(1, smaller))


def set_apart(step: StepState, concurrency: int) -> None:
    """Let a step share its slot only with others, of any run, that are as suspect."""
    usual = step.template.requirements
    group = f"{usual.group} {usual.required_task} {concurrency}" if concurrency > 1 else ""
    step.requirements = step.requirements._replace(concurrency=concurrency, group=group)
    step.is_suspect = concurrency == 1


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

"""What a slot makes of an attempt that has failed, or was cancelled."""

from __future__ import annotations

import logging

from dagrun.model.batches import StepRequest
from dagrun.model.records import Attempt, StepRecord

log = logging.getLogger("dagrun.worker")


def halts_run(request: StepRequest, record: StepRecord) -> bool:
    """If so, its commit makes the store refuse the run's other claims at once."""
    return (
        record.status == "failed"
        and request.halts
        and (request.is_last_attempt or record.attempts[-1].permanent)
    )


def log_attempt(run_id: str, request: StepRequest, attempt: Attempt) -> None:
    extra = {"run_id": run_id, "step_id": request.key, "attempt": request.attempt}
    cause = f": {attempt.error.type}: {attempt.error.message}" if attempt.error else ""
    log.warning("attempt %d %s%s", request.attempt, attempt.outcome, cause, extra=extra)

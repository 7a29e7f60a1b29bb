"""A slot as its parent sees it."""

from __future__ import annotations

from typing import Protocol

from msgspec import msgpack

from dagrun.execution import failures
from dagrun.execution.commands import signal_name
from dagrun.execution.context import StopReason
from dagrun.model.batches import StepRequest
from dagrun.model.graph import owner_of
from dagrun.model.records import Attempt, Failure, Outcome
from dagrun.pacing import Clock
from dagrun.worker.config import WorkerConfig


class SlotProcess(Protocol):
    """The part of a pool child's `Process` that dagrun uses."""

    @property
    def pid(self) -> int: ...
    @property
    def exitcode(self) -> int | None: ...


def final_record(
    process: SlotProcess,
    config: WorkerConfig,
    request: StepRequest,
    started_at: float,
    stop_reason: StopReason | None,
    clock: Clock,
) -> bytes:
    """The encoded record of a step in which its slot has died, or was killed."""
    assert process.exitcode is not None
    outcome: Outcome
    match stop_reason:
        case "cancelled":
            outcome, error = "cancelled", None
        case "timeout":
            outcome, error = "failed", failures.timed_out(request)
        case None:
            cause = cause_of_death(process.exitcode)
            outcome, error = "lost", Failure(owner_of(request.key), "ProcessDied", cause)
    attempt = Attempt(
        outcome=outcome,
        ready_at=request.ready_at or started_at,
        started_at=started_at,
        ended_at=clock.time(),
        worker=config.name,
        slot=getattr(process, "index", 0) or 0,
        error=error,
    )
    return msgpack.encode(request.ended(attempt))


def cause_of_death(exit_code: int) -> str:
    if exit_code < 0:
        return f"its process was killed by {signal_name(-exit_code)}."
    return f"its process exited with status {exit_code}."

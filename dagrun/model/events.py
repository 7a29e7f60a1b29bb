"""The events that a run's state machine takes, and the instructions that it gives back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from dagrun.model.batches import BatchReport, Halt
from dagrun.model.records import Failure, RunStatus, StepRecord


@dataclass(frozen=True, slots=True)
class CancelRun:
    pass


@dataclass(frozen=True, slots=True)
class CancelStep:
    step: str


@dataclass(frozen=True, slots=True)
class Tick:
    """Time has passed: a backoff may be over, or the run may have timed out."""


Event: TypeAlias = BatchReport | CancelRun | CancelStep | Tick


@dataclass(frozen=True, slots=True)
class StoreRecords:
    """Store the records that the machine has made itself, as of skipped and cancelled steps."""

    run_id: str
    records: Mapping[str, StepRecord]


@dataclass(frozen=True, slots=True)
class ReleaseValues:
    """Delete values that nothing will read again."""

    run_id: str
    keys: Sequence[str]


@dataclass(frozen=True, slots=True)
class StoreHalt:
    """Store that the run starts nothing new."""

    run_id: str
    halt: Halt


@dataclass(frozen=True, slots=True)
class RecallBatch:
    """Take a batch back if nobody has claimed it, or else stop these steps of it."""

    run_id: str
    token: str
    stop: Sequence[str]


@dataclass(frozen=True, slots=True)
class FinishRun:
    run_id: str
    status: RunStatus
    error: Failure | None


Instruction: TypeAlias = StoreRecords | ReleaseValues | StoreHalt | RecallBatch | FinishRun

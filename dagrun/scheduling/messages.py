"""What a run's state machine is made from, what it is told, and what it asks for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from dagrun.model.records import Failure, RunStatus, StepRecord
from dagrun.model.work import Batch, Halt, Report, RunFacts
from dagrun.scheduling.custom import Policy

DEFAULT_POLICY = "critical-path"


@dataclass(frozen=True)
class RunSetup:
    run_id: str
    policy: str | Policy = DEFAULT_POLICY
    max_concurrent: int | None = None
    deadline: float | None = None
    keep_all: bool = False
    facts: RunFacts = field(default_factory=RunFacts)
    history: Mapping[str, float] = field(default_factory=dict)  # seconds by node id


@dataclass(frozen=True)
class OpenBatch:
    """A batch whose steps from place `done` up to `end` have not been reported."""

    batch: Batch
    done: int
    end: int
    claimed_at: float | None = None
    slot: int = 0


@dataclass
class Snapshot:
    """All that the store knows about a run. A machine's state follows from it and the graph."""

    records: dict[str, StepRecord] = field(default_factory=dict)
    batches: Sequence[OpenBatch] = ()
    halt: Halt | None = None
    cancelled: Sequence[str] = ()


@dataclass(frozen=True, slots=True)
class CancelRun:
    pass


@dataclass(frozen=True, slots=True)
class CancelStep:
    step: str


@dataclass(frozen=True, slots=True)
class Tick:
    pass


Event: TypeAlias = Report | CancelRun | CancelStep | Tick


@dataclass(frozen=True, slots=True)
class Record:
    """Store how steps ended that no worker reported on."""

    run_id: str
    records: Mapping[str, StepRecord]


@dataclass(frozen=True, slots=True)
class Release:
    """Delete values that nothing will read again."""

    run_id: str
    keys: Sequence[str]


@dataclass(frozen=True, slots=True)
class Stop:
    """Store that the run starts nothing new."""

    run_id: str
    halt: Halt


@dataclass(frozen=True, slots=True)
class Recall:
    """Take a batch back if nobody has claimed it, or else stop these steps of it."""

    run_id: str
    token: str
    stop: Sequence[str]


@dataclass(frozen=True, slots=True)
class Finish:
    run_id: str
    status: RunStatus
    error: Failure | None


Command: TypeAlias = Record | Release | Stop | Recall | Finish

"""What the store keeps about a run as a whole."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import msgspec
from msgspec import Struct

from dagrun.model.batches import ExecutionInfo, Halt, Progress, StoredBatch
from dagrun.model.records import LIVE_RUN, Failure, RunStatus, StepRecord
from dagrun.values import Encoded


class RunSpec(Struct, frozen=True):
    """How a run was submitted. It is written once for each submit or resume."""

    name: str
    output_key: str
    execution: ExecutionInfo = msgspec.field(name="facts")
    policy: str
    max_concurrent: int | None = None
    timeout: float | None = None
    keep_all: bool = False
    # Where a resume finds the current code: `FILE[:DAG]`, or the script that built the Dag.
    source: str | None = None
    script: str | None = None
    include: tuple[str, ...] = ()
    is_id_chosen: bool | None = None  # by the user; None from release 1.0.0, which did not say


class RunSummary(Struct, frozen=True):
    """A run's spec and its present state, without its steps.

    `began_at` is the time of its submit or its last resume.
    """

    run_id: str
    spec: RunSpec
    scope: str
    status: RunStatus
    submitted_at: float
    began_at: float
    ended_at: float | None = None
    error: Failure | None = None
    halt: Halt | None = None
    progress: Progress = Progress()
    has_blobs: bool = False

    @property
    def is_live(self) -> bool:
        return self.status in LIVE_RUN


class BatchActivity(Struct, frozen=True):
    """A step that a batch is at. `since` is None until a slot starts it."""

    step: str
    worker: str
    since: float | None
    holder: str = ""  # the same for all that occupy one slot
    is_shared: bool = False


@dataclass(kw_only=True)
class RunSnapshot:
    """All that the store knows about a run. A machine's state follows from it and the graph."""

    records: dict[str, StepRecord] = field(default_factory=dict)
    batches: Sequence[StoredBatch] = ()
    halt: Halt | None = None
    cancelled: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class ResumeChanges:
    """What a resume changes in a run. What it drops goes first."""

    records: Mapping[str, StepRecord] = field(default_factory=dict)
    dropped_records: Sequence[str] = ()
    values: Mapping[str, Encoded] = field(default_factory=dict)
    dropped_values: Sequence[str] = ()
    moved_logs: Mapping[str, str | None] = field(default_factory=dict)  # to a key, or to none
    generation: str = ""  # the one that the run must still have

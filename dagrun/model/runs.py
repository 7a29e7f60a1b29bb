"""What the store keeps about a run as a whole."""

from __future__ import annotations

from msgspec import Struct

from dagrun.model.records import LIVE_RUN, Failure, RunStatus
from dagrun.model.work import Halt, Progress, RunFacts


class RunSpec(Struct, frozen=True):
    """How a run was asked for."""

    name: str
    output_key: str
    facts: RunFacts
    policy: str
    max_concurrent: int | None = None
    timeout: float | None = None
    keep_all: bool = False
    # Where a resume finds the current code: `FILE[:DAG]`, or the script that built the Dag.
    source: str | None = None
    script: str | None = None
    include: tuple[str, ...] = ()


class RunHead(Struct, frozen=True):
    """A run without its steps. `began_at` is the time of its submit or its last resume."""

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


class Activity(Struct, frozen=True):
    """The step that a batch has come to. `since` is None until a slot claims the batch."""

    step: str
    worker: str
    since: float | None

"""What coordinators and workers tell each other, by way of the store."""

from __future__ import annotations

import sys
from collections.abc import Iterable

from msgspec import Struct, field

from dagrun.model.graph import Work
from dagrun.model.options import Options
from dagrun.model.records import BASE_FORMAT, Attempt, Failure, RunStatus, StepRecord

DEFAULT_QUEUE = "default"

BATCH_WINDOW = 0.1


class StepRequest(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """One attempt at one step, with all that a slot needs but the inputs themselves."""

    key: str
    work: Work
    inputs: tuple[str, ...]  # the keys of the stored values that it reads
    ready_at: float
    halts: bool  # whether the run halts if the step fails with no retry left
    is_last_attempt: bool
    after: tuple[int, ...] = ()  # the indexes of its parents that are in the same batch
    instance_keys: tuple[str, ...] = ()  # of the map instances that it is in, outermost first
    cached: tuple[str, ...] = ()  # the inputs that other steps read too
    timeout: float | None = None
    memoize: float | None = None
    version: str | None = None
    earlier: tuple[Attempt, ...] = ()
    attempts_before_resume: int = 0
    instance_count: int = 0  # for a gather: how many instances its map has
    filtered: tuple[int, ...] = ()  # for a gather: the instances whose condition was false
    concurrency: int = 1  # how many steps of its task may run at once in its slot

    @property
    def attempt(self) -> int:
        return len(self.earlier) + 1

    def ended(self, attempt: Attempt) -> StepRecord:
        """The step's record after an attempt that did not succeed."""
        return StepRecord(
            status="cancelled" if attempt.outcome == "cancelled" else "failed",
            attempts=(*self.earlier, attempt),
            attempts_before_resume=self.attempts_before_resume,
        )


class Batch(Struct, frozen=True, gc=False):
    """Steps for one slot. A batch that is sent again has a new token.

    They run in order, unless the batch is for a *shared slot*, which runs the steps of many batches
    at once. Its first batch comes as a Celery message, and the others by its *inbox* in the store.
    """

    token: str
    run_id: str
    worker: str
    requests: tuple[StepRequest, ...] = field(name="orders")
    execution: ExecutionInfo = field(name="run")
    is_teardown: bool = False  # an `always` step, which starts even when the run has halted
    window: float = BATCH_WINDOW  # steps that have not started this long after the claim go back
    inbox: str = ""  # the name of its shared slot
    opens_inbox: bool = False

    @property
    def has_slow_steps(self) -> bool:
        return self.window > BATCH_WINDOW

    @property
    def is_message(self) -> bool:
        return self.opens_inbox or not self.inbox


class ExecutionInfo(Struct, frozen=True, omit_defaults=True, gc=False):
    """The part of a `RunSpec` that slots need. Each batch carries a copy."""

    nonce: str = ""  # tells this run from an earlier one with the same id
    generation: str = field(default="", name="stamp")  # new at each submit and each resume
    shipped: frozenset[str] = frozenset()  # the tasks whose code is stored with the run
    use_memo: bool = field(default=True, name="reuse")
    stages: tuple[str, ...] = ()
    format: int = BASE_FORMAT  # of the run and its messages; an older worker gets none of its steps
    pipeline: str = ""  # its name


class Claim(Struct, frozen=True, array_like=True):
    """A slot's right to commit a batch. Each delivery makes its own `nonce`, and the first wins."""

    run_id: str
    token: str
    nonce: str


class StoredBatch(Struct, frozen=True, kw_only=True):
    """A batch as the store has it. `cursor` and `end` enclose the steps that are not committed."""

    batch: Batch
    cursor: int
    end: int
    claim: Claim | None = None
    claimed_at: float | None = None
    slot: int = 0
    started_at: dict[int, float] = field(default_factory=dict)  # of the running steps, by index
    settled: frozenset[int] = frozenset()  # committed or handed back by a shared slot, in any order

    def unsettled(self) -> list[int]:
        return [index for index in range(self.cursor, self.end) if index not in self.settled]


class BatchReport(Struct, frozen=True, array_like=True, gc=False):
    """Steps of a batch have ended, from index `first` on. Those from `end` on are handed back.

    A shared slot keeps no order, and names the steps in `ended` and `handed_back` instead.
    """

    token: str
    first: int = 0
    end: int = sys.maxsize
    records: tuple[StepRecord, ...] = ()
    is_lost: bool = False  # the process died, and any of the steps handed back may have killed it
    ended: tuple[int, ...] = ()
    handed_back: tuple[int, ...] = ()

    def indexed_records(self) -> Iterable[tuple[int, StepRecord]]:
        if self.ended:
            return zip(self.ended, self.records, strict=True)
        return enumerate(self.records, self.first)


class Halt(Struct, frozen=True):
    """Why a run starts nothing new."""

    status: RunStatus
    reason: str
    error: Failure | None = None
    stops_running: bool = True  # False lets the running steps finish


class WorkerInfo(Struct, frozen=True):
    """What a worker announces: how much it can run, and of what."""

    name: str
    slots: int
    queues: frozenset[str] | None = None  # None serves every queue
    tasks: frozenset[str] = frozenset()
    allow_commands: bool = False
    allow_pickle: bool = False
    lease: float = 12.0
    version: str = ""
    format: int = 1
    pid: int = 0
    task_options: dict[str, Options] = field(default_factory=dict)  # by full name
    host: str = ""  # the same for workers that share a cache of large values


class Pickled(Struct, frozen=True, array_like=True):
    """A step that needed pickle, and the type that it needed it for."""

    key: str
    type_name: str


class Progress(Struct, frozen=True, omit_defaults=True):
    """How far a run has come, in steps that users can see."""

    total: int = 0
    succeeded: int = 0
    failed: int = 0
    skipped: int = 0
    cancelled: int = 0
    ready: int = 0
    seconds_left: float | None = None
    pickled: Pickled | None = None  # the first such step

    @property
    def ended(self) -> int:
        return self.succeeded + self.failed + self.skipped + self.cancelled

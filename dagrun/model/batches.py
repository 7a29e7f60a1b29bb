"""What coordinators and workers tell each other, by way of the store."""

from __future__ import annotations

from msgspec import Struct, field

from dagrun.model.graph import Work
from dagrun.model.options import Options
from dagrun.model.records import Attempt, Failure, RunStatus, StepRecord, StepStatus

DEFAULT_QUEUE = "default"

# A batch starts steps only this long after its claim, and hands back the rest.
BATCH_WINDOW = 0.1


class StepRequest(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """One attempt at one step, with all that a worker needs but the inputs themselves."""

    key: str
    work: Work
    inputs: tuple[str, ...]  # the keys of the stored values that it reads
    ready_at: float
    halts: bool  # failing for good stops the run
    is_last_attempt: bool
    after: tuple[int, ...] = ()  # the places of its parents in the same batch
    instance_keys: tuple[
        str, ...
    ] = ()  # the keys of the map instances that it is in, outermost first
    cached: tuple[str, ...] = ()  # the inputs that other steps read too
    timeout: float | None = None
    memoize: float | None = None
    version: str | None = None
    earlier: tuple[Attempt, ...] = ()
    attempts_before_resume: int = 0
    instances: int = 0  # for a gather: how many instances there are
    filtered: tuple[int, ...] = ()  # and which of them were skipped by their condition

    @property
    def attempt(self) -> int:
        return len(self.earlier) + 1

    def ended(self, attempt: Attempt, *, reason: str | None = None) -> StepRecord:
        """The record of an attempt that did not succeed."""
        status: StepStatus = "cancelled" if attempt.outcome == "cancelled" else "failed"
        return StepRecord(
            status,
            (*self.earlier, attempt),
            reason=reason,
            attempts_before_resume=self.attempts_before_resume,
        )


class Batch(Struct, frozen=True, gc=False):
    """Steps for one slot to run in order. Its token is the attempt token of each of them."""

    token: str
    run_id: str
    worker: str
    requests: tuple[StepRequest, ...] = field(name="orders")
    execution: ExecutionInfo = field(name="run")
    is_teardown: bool = False


class ExecutionInfo(Struct, frozen=True, omit_defaults=True, gc=False):
    """What every step of a run may need to know about it."""

    nonce: str = ""  # tells this run from an earlier one with the same id
    generation: str = field(default="", name="stamp")  # new at each submit and each resume
    shipped: frozenset[str] = frozenset()  # the tasks whose code is stored with the run
    use_memo: bool = field(default=True, name="reuse")
    stages: tuple[str, ...] = ()


class Claim(Struct, frozen=True, array_like=True):
    """One delivery of a batch. A repeated message has another `nonce`, and so gets nothing."""

    run_id: str
    token: str
    nonce: str


class StoredBatch(Struct, frozen=True, kw_only=True):
    """A batch as the store has it. The steps from index `cursor` up to `end` are not committed."""

    batch: Batch
    cursor: int
    end: int
    claim: Claim | None = None
    claimed_at: float | None = None
    slot: int = 0


class BatchReport(Struct, frozen=True, array_like=True, gc=False):
    """Steps of a batch have ended, from place `first` on. Those from `end` on are handed back."""

    token: str
    first: int
    end: int
    records: tuple[StepRecord, ...] = ()
    is_lost: bool = False  # the worker vanished, and any of the steps may be why


class Halt(Struct, frozen=True):
    """Why a run starts nothing new."""

    status: RunStatus
    reason: str
    error: Failure | None = None
    stops_running: bool = True


class WorkerInfo(Struct, frozen=True):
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


class Progress(Struct, frozen=True, omit_defaults=True):
    """How far a run has come, in steps that users can see."""

    total: int = 0
    succeeded: int = 0
    failed: int = 0
    skipped: int = 0
    cancelled: int = 0
    ready: int = 0
    seconds_left: float | None = None

    @property
    def ended(self) -> int:
        return self.succeeded + self.failed + self.skipped + self.cancelled

"""What the store remembers about a run and its steps. Times are seconds since the epoch."""

from __future__ import annotations

from typing import Literal, TypeAlias

from msgspec import Struct

FORMAT_VERSION = 2  # the newest that this release reads
BASE_FORMAT = 1  # of the store, and of each run that needs no newer one

RunStatus: TypeAlias = Literal["pending", "running", "succeeded", "partial", "failed", "cancelled"]
StepStatus: TypeAlias = Literal[
    "pending", "ready", "queued", "running", "succeeded", "failed", "skipped", "cancelled"
]
# `lost`: the process or its worker died. It does not use up a retry.
Outcome: TypeAlias = Literal["succeeded", "failed", "lost", "cancelled"]
# Counts that a task reported, each as (from, to, how many).
Flow: TypeAlias = tuple[tuple[str, str, int], ...]

LIVE_RUN: frozenset[RunStatus] = frozenset({"pending", "running"})


class Failure(Struct, frozen=True, omit_defaults=True, gc=False):
    """What went wrong: the exception's `type` and `message`, and the worker's `traceback`.

    `step` is None when the run itself failed, as on a run timeout.
    """

    step: str | None
    type: str
    message: str
    traceback: str = ""

    def __str__(self) -> str:
        where = "" if self.step is None else f"step {self.step!r} failed: "
        return f"{where}{self.type}: {self.message}".removesuffix(": ")


class Attempt(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """One try at a step, with times in seconds since the epoch.

    `outcome` is succeeded, failed, lost or cancelled. It and `ended_at` are None while it runs.
    """

    outcome: Outcome | None
    ready_at: float
    started_at: float
    ended_at: float | None
    worker: str
    slot: int
    error: Failure | None = None
    permanent: bool = False  # no retry would help


class StepRecord(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """How a step stands after its latest attempt. A failed one may still have retries to come."""

    status: StepStatus
    attempts: tuple[Attempt, ...] = ()
    is_memo_hit: bool = False
    items: int = 0  # how many items a split made
    reason: str | None = None
    # On a skipped step: True if a failure was the cause, so that its dependants are skipped too.
    # False if a condition was, which skips only the steps that need its output.
    blocks: bool = False
    attempts_before_resume: int = 0  # not counted against `retries`, or as deaths
    flow: Flow = ()
    ran_because: str | None = None  # on a memoized step that was not reused
    pickled: str | None = None  # a type in its values that only pickle could store
    large_bytes: int = 0  # the size of an output that is cached on the host that made it

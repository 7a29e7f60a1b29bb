"""What a task can learn about the attempt that is running it."""

from __future__ import annotations

from contextvars import ContextVar
from typing import Literal, TypeAlias

from dagrun.errors import UsageError

StopReason: TypeAlias = Literal["cancelled", "timeout"]


class Interrupted(KeyboardInterrupt):
    """Raised in a task to stop it. Like Ctrl-C, it gets past `except Exception` and asyncio."""


class Context:
    """The running attempt, as `dagrun.context()` gives it to a task.

    `run_id` and `step_id` say what is running, and `attempt` counts from 1.
    """

    __slots__ = ("_alias", "_flow", "_is_armed", "_nonce", "_stop", "attempt", "run_id", "step_id")

    def __init__(self, run_id: str, nonce: str, step_id: str, attempt: int) -> None:
        self.run_id = run_id
        self.step_id = step_id
        self.attempt = attempt
        self._nonce = nonce
        self._alias = step_id  # another, once a resume has given the step or its id to another
        self._flow: tuple[tuple[str, str, int], ...] = ()
        self._stop: StopReason | None = None
        self._is_armed = False

    @property
    def idempotency_key(self) -> str:
        """The same for every attempt at this step of this run, resumes included."""
        return f"{self.run_id}:{self._nonce}:{self._alias}"

    @property
    def cancelled(self) -> bool:
        """Whether the step has been told to stop. Threads that a task starts should check it."""
        return self._stop is not None

    def report_flow(self, source: str, target: str, count: int) -> None:
        """Record that `count` things went from one place to another, for the run's report."""
        self._flow += ((str(source), str(target), int(count)),)

    def _interrupt(self, reason: StopReason) -> None:
        """Stop the attempt. Call this from a signal handler, in the thread that runs it."""
        self._stop = self._stop or reason
        if self._is_armed:
            self._is_armed = False
            raise Interrupted


class RunningAttempt:
    """`here` tells apart inline runs in several threads. `latest` serves a task's own threads."""

    here: ContextVar[Context | None] = ContextVar("dagrun_context", default=None)
    latest: Context | None = None


def context() -> Context:
    """Return the `Context` of the running step. Outside a step, this raises `UsageError`."""
    if found := RunningAttempt.here.get() or RunningAttempt.latest:
        return found
    raise UsageError("dagrun.context() works only inside a task that is running as a step.")

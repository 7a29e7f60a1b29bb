"""What a task can learn about the attempt that is running it."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextvars import ContextVar
from typing import ClassVar, Literal, Protocol, TypeAlias

from dagrun.errors import UsageError

StopReason: TypeAlias = Literal["cancelled", "timeout"]


class Interrupted(KeyboardInterrupt):
    """Raised in a task to stop it. Like Ctrl-C, it gets past `except Exception` and asyncio."""


class Cancellable(Protocol):
    """The call of an async task, which is stopped by cancelling it."""

    def cancel(self) -> None: ...
    def has_started(self, task: object) -> bool: ...
    def needs_interrupt(self) -> bool: ...


class Context:
    """The running attempt, as `dagrun.context()` gives it to a task.

    `run_id` and `step_id` say what is running, and `attempt` counts from 1.
    """

    __slots__ = (
        "_alias",
        "_async_call",
        "_flow",
        "_has_missed_turn",
        "_is_armed",
        "_nonce",
        "_outer",
        "_pickled",
        "_stop",
        "_write_log",
        "attempt",
        "run_id",
        "step_id",
    )

    def __init__(
        self, run_id: str, nonce: str, step_id: str, attempt: int, outer: Context | None = None
    ) -> None:
        self.run_id = run_id
        self.step_id = step_id
        self.attempt = attempt
        self._nonce = nonce
        self._alias = step_id  # another, once a resume has given the step or its id to another
        self._flow: tuple[tuple[str, str, int], ...] = ()
        self._pickled: str | None = None
        self._stop: StopReason | None = None
        self._is_armed = False
        self._outer = outer  # the step that started this one's inline run
        self._async_call: Cancellable | None = None
        self._has_missed_turn = False  # it was stopped while it waited to have its `env`
        # In a shared slot, where the standard streams cannot tell one step from another.
        self._write_log: Callable[[bytes], object] | None = outer._write_log if outer else None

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

    def _request_stop(self, reason: StopReason) -> None:
        """Ask the task to stop, from any thread. The first reason given is the one that counts."""
        self._stop = self._stop or reason
        if call := self._async_call:
            call.cancel()

    def _interrupt(self, reason: StopReason) -> None:
        """Stop the attempt. Call this from a signal handler, in the thread that runs it."""
        self._request_stop(reason)
        # Raising in the event loop itself could break the tasks that outlast this step.
        if self._is_armed and ((call := self._async_call) is None or call.needs_interrupt()):
            self._is_armed = False
            raise Interrupted


class RunningAttempt:
    """`here` tells apart attempts in several threads. `anywhere` serves a task's own threads."""

    here: ContextVar[Context | None] = ContextVar("dagrun_context", default=None)
    anywhere: ClassVar[set[Context]] = set()

    @classmethod
    def find(cls) -> Context | None:
        """A thread does not know who started it, so it has an attempt only if no other can be."""
        if found := cls.here.get():
            return found
        running = cls.anywhere.copy()
        innermost = running - {attempt._outer for attempt in running}
        return innermost.pop() if len(innermost) == 1 else None


def own_log() -> Callable[[bytes], object] | None:
    """What writes to the calling step's log, if the process's standard streams do not."""
    return attempt._write_log if (attempt := RunningAttempt.here.get()) else None


def context() -> Context:
    """Return the `Context` of the running step. Outside a step, this raises `UsageError`."""
    if found := RunningAttempt.find():
        return found
    if len(RunningAttempt.anywhere) > 1:
        raise UsageError(
            "dagrun.context() cannot tell which of the steps that run in this process has started "
            "this thread. Call it in the task, and pass the result to the thread."
        )
    raise UsageError("dagrun.context() works only inside a task that is running as a step.")


def _use_standard_streams() -> None:
    """What a fork wrote to its copy of a step's log would be lost."""
    if attempt := RunningAttempt.here.get():
        attempt._write_log = None


os.register_at_fork(after_in_child=_use_standard_streams)

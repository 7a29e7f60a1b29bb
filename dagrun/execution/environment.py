"""A step's `env`, in a process that has one environment for all its threads.

Subprocesses and C code read the real environment, so no thread can have a view of its own. Tasks
take turns instead: those with the same `env` run together, and one with another waits for them.

The context managers are classes. `contextmanager` assigns to an exception that passes through it,
which fails on a frozen dataclass.
"""

from __future__ import annotations

import os
import threading
import time
import warnings
from collections import Counter
from collections.abc import Mapping

from dagrun.execution.context import Context, Interrupted, RunningAttempt

_STOP_CHECK_SECONDS = 0.05
_QUIET_SECONDS = 10.0


class Applied:
    """Sets variables for the time of a block. That is all that a slot needs."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        self.variables = variables
        self.replaced: dict[str, str | None] = {}

    def __enter__(self) -> None:
        self.replaced = {name: os.environ.get(name) for name in self.variables}
        try:
            os.environ.update(self.variables)
        except BaseException:  # such as a NUL in one of the values
            self.__exit__()
            raise
        self._apply_time_zone()

    def __exit__(self, *exception: object) -> None:
        for name, value in self.replaced.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        self._apply_time_zone()
        self.replaced = {}

    def _apply_time_zone(self) -> None:
        """The C library does not look at TZ again unless it is told to."""
        if "TZ" in self.replaced:
            time.tzset()


class Turn:
    """Waits until no task with other variables is running, and sets these for the time of a block.

    A step of an inline run inside another step adds to that step's `env`, and borrows its turn.
    """

    def __init__(self, attempt: Context, variables: Mapping[str, str]) -> None:
        self._attempt = attempt
        self._variables = variables

    def __enter__(self) -> None:
        attempt, outer = self._attempt, self._attempt._outer
        with _turns.changed:
            _turns.wanted[attempt] = {**_turns.wanted.get(outer, {}), **self._variables}
            if outer:
                _turns.borrowers[outer] += 1
                _turns.leave(outer)
            try:
                if not _turns.enter(attempt):
                    attempt._has_missed_turn = True
                    raise Interrupted
            except BaseException:
                self.__exit__()
                raise

    def __exit__(self, *exception: object) -> None:
        attempt, outer = self._attempt, self._attempt._outer
        with _turns.changed:
            _turns.wanted.pop(attempt, None)
            _turns.leave(attempt)
            if outer:
                _turns.borrowers -= Counter([outer])
                _turns.enter(outer)


class _Turns:
    """Hold `changed` to use it."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.wanted: dict[Context | None, dict[str, str]] = {}
        self.borrowers: Counter[Context] = Counter()
        self.applied = Applied({})
        self._inside: set[Context] = set()

    def enter(self, attempt: Context) -> bool:
        """Return False if the attempt is stopped while it waits.

        There is no queue. A task that fits goes ahead, since one that is inside may be waiting for
        it.
        """
        warn_at = time.monotonic() + _QUIET_SECONDS
        while attempt in self.wanted and not self.borrowers[attempt]:
            if not self._inside:
                self.applied = Applied(self.wanted[attempt])
                self.applied.__enter__()
            if self.applied.variables == self.wanted[attempt]:
                self._inside.add(attempt)
                break
            if attempt.cancelled:
                return False
            if time.monotonic() > warn_at:
                warn_at = float("inf")
                self._warn(attempt)
            self.changed.wait(_STOP_CHECK_SECONDS)
        return True

    def leave(self, attempt: Context) -> None:
        self._inside.discard(attempt)
        if not self._inside:
            self.applied.__exit__()
            self.changed.notify_all()

    def _warn(self, attempt: Context) -> None:
        other = min(inside.step_id for inside in self._inside)
        warnings.warn(
            f"step {attempt.step_id!r} cannot start until step {other!r} ends, since their `env` "
            "differs and threads share one environment. If they must run together, give them the "
            "same `env`, or pass the values as arguments.",
            RuntimeWarning,
            stacklevel=1,
        )


_turns = _Turns()


def current() -> Mapping[str, str]:
    """The environment that the running step starts from, whichever task has its turn."""
    own = {os.fsdecode(name): os.fsdecode(value) for name, value in read_own().items()}
    return own | _inherited()


def get(name: str) -> str | None:
    """One variable of `current()`."""
    with _turns.changed:
        own = _turns.applied.replaced.get(name, os.environ.get(name))
    return _inherited().get(name, own)


def _inherited() -> dict[str, str]:
    attempt = RunningAttempt.here.get()
    return _turns.wanted.get(attempt._outer, {}) if attempt else {}


def read_own() -> dict[bytes, bytes]:
    """The process's variables, without the `env` of the tasks that have their turn."""
    with _turns.changed:
        # The dict behind `os.environ`. Copying `os.environ` itself costs more than a short step.
        variables: dict[bytes, bytes] = vars(os.environb)["_data"].copy()
        for name, value in _turns.applied.replaced.items():
            if value is None:
                variables.pop(os.fsencode(name), None)
            else:
                variables[os.fsencode(name)] = os.fsencode(value)
    return variables


def write_own(variables: dict[bytes, bytes]) -> None:
    """The inverse of `read_own`. The `env` of running tasks stays as it is."""
    with _turns.changed:
        replaced = _turns.applied.replaced
        for key in read_own().keys() | variables.keys():
            name, value = os.fsdecode(key), variables.get(key)
            if name in replaced:
                replaced[name] = None if value is None else os.fsdecode(value)
            elif value is None:
                del os.environb[key]
            else:
                os.environb[key] = value


def _start_afresh() -> None:
    """A fork has only the thread that made it, and keeps that thread's variables."""
    global _turns
    _turns = _Turns()


os.register_at_fork(after_in_child=_start_afresh)

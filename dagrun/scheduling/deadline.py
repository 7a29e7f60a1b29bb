"""Call users' code that may never return, and give up on it after a time."""

from __future__ import annotations

import sys
import threading
import traceback
import weakref
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import TypeAlias

# The wait is counted in slices, so that a pause of the whole process uses up only one of them.
_SLICES = 20

_CallQueue: TypeAlias = "SimpleQueue[Callable[[], object] | None]"
_AnswerQueue: TypeAlias = "SimpleQueue[tuple[object, BaseException | None]]"


class Stalled(Exception):
    """The call did not return in time. `stack` is where it was."""

    def __init__(self, stack: traceback.StackSummary) -> None:
        self.stack = stack


class Raised(Exception):
    """The call raised `error`, which may be one that must not reach the caller: `SystemExit`."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


def call_within(seconds: float, call: Callable[[], object]) -> object:
    """Wait for `call` on a helper thread. The caller is blocked meanwhile, so no lock is needed."""
    helper: _Helper | None = getattr(_own, "helper", None)
    if helper is None or not helper.thread.is_alive():  # a fork leaves threads behind
        helper = _Helper()
    _own.helper = None  # until it answers: a late answer must never be taken for the next one
    helper.calls.put(call)
    for _ in range(_SLICES):
        try:
            answer, error = helper.answers.get(timeout=seconds / _SLICES)
        except Empty:
            continue
        _own.helper = helper
        if error is not None:
            raise Raised(error)
        return answer
    raise Stalled(helper.abandon())


class _Helper:
    def __init__(self) -> None:
        self.calls: _CallQueue = SimpleQueue()
        self.answers: _AnswerQueue = SimpleQueue()
        self.thread = threading.Thread(
            target=_serve, args=(self.calls, self.answers), name="dagrun-policy", daemon=True
        )
        self.thread.start()
        self._dismiss = weakref.finalize(self, self.calls.put, None)

    def abandon(self) -> traceback.StackSummary:
        """Interrupt the thread, since one left spinning would slow every other for good."""
        import ctypes

        ident = self.thread.ident or 0
        stack = traceback.extract_stack(sys._current_frames()[ident])
        self._dismiss()
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(ident), ctypes.py_object(SystemExit)
        )
        return stack


def _serve(calls: _CallQueue, answers: _AnswerQueue) -> None:
    while call := calls.get():
        try:
            answers.put((call(), None))
        except BaseException as error:
            answers.put((None, error))
        del call  # it holds a whole run


_own = threading.local()

"""The process's event loop. It lasts, since a client or a lock works only on its first loop.

No thread is set aside for it: a thread that waits for a coroutine runs the loop, unless another is
doing so. In a slot that is the main thread, where a signal can interrupt blocking code. Between
async steps the loop stands still, so a plain task can use `asyncio.run`, or Django's ORM.

asyncio is slow to import, so it is imported here only once something else has done so.
"""

from __future__ import annotations

import atexit
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

from dagrun.execution.context import RunningAttempt

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop
    from concurrent.futures import Future

T = TypeVar("T")

# A plain task that runs the loop by itself does not say when it has stopped.
_RECHECK_SECONDS = 0.05
_CLOSING_SECONDS = 2.0


class SharedLoop:
    """An event loop on which any thread can start work, and wait for it."""

    def __init__(self, loop: AbstractEventLoop) -> None:
        self.loop = loop
        self.is_used = False
        self._changed = threading.Condition()
        self._running_for: Future[Any] | None = None
        self._reserved_by: int | None = None

    def start(self, begin: Callable[[Future[T]], object]) -> Future[T]:
        """Call `begin` on the loop, with a copy of the caller's context variables.

        It is given a future, which it or its callbacks must complete.
        """
        from concurrent.futures import Future

        self._mark_used()
        future = Future[T]()
        future.add_done_callback(self._on_done)
        self.loop.call_soon_threadsafe(begin, future)
        return future

    def wait(self, future: Future[Any]) -> None:
        """Return once `future` is done. After Ctrl-C or the like, this can be called again."""
        if self._reserved_by not in (None, threading.get_ident()):
            future.exception()
        elif _running_loop() is None:
            self._run_until(future)
        else:  # as in a notebook: a thread cannot run two loops
            helper = threading.Thread(target=self._run_until, args=(future,), daemon=True)
            helper.start()
            future.exception()
            helper.join()

    @contextmanager
    def reserved(self) -> Iterator[AbstractEventLoop]:
        """Let no other thread run the loop. The caller must keep it running for them."""
        self._mark_used()
        self._reserved_by = threading.get_ident()
        try:
            yield self.loop
        finally:
            self._reserved_by = None

    def close(self) -> None:
        """End the remaining tasks and async generators, as `asyncio.run` does."""
        import asyncio

        loop = self.loop
        if loop.is_closed() or loop.is_running() or _running_loop():
            return
        for task in (tasks := asyncio.all_tasks(loop)):
            task.cancel()
        if tasks:
            loop.run_until_complete(asyncio.wait(tasks, timeout=_CLOSING_SECONDS))
        closing = loop.create_task(loop.shutdown_asyncgens())
        loop.run_until_complete(asyncio.wait([closing], timeout=_CLOSING_SECONDS))
        type(loop).close(loop)

    def _mark_used(self) -> None:
        if not self.is_used:
            self.is_used = True
            with suppress(AttributeError):
                self.loop.close = self._close_outside_steps  # type: ignore[method-assign]

    def _run_until(self, future: Future[Any]) -> None:
        while not future.done():
            try:
                if self._take_turn(future):
                    self.loop.run_forever()
            except (KeyboardInterrupt, SystemExit):
                # Only the main thread gets signals. In another, some task has raised this, and
                # whoever awaits that task hears of it.
                if _is_main_thread():
                    raise
            finally:
                with self._changed:
                    if self._running_for is future:
                        self._running_for = None
                        self._changed.notify_all()

    def _take_turn(self, future: Future[Any]) -> bool:
        with self._changed:
            while not future.done():
                if self._running_for is None and not self.loop.is_running():
                    self._running_for = future
                    return True
                self._changed.wait(_RECHECK_SECONDS)
        return False

    def _on_done(self, future: Future[Any]) -> None:
        with self._changed:
            if self._running_for is future:
                self.loop.stop()
            self._changed.notify_all()

    def _close_outside_steps(self) -> None:
        """A plain task often closes the loop that it has borrowed. Later steps still need it."""
        if RunningAttempt.here.get() is None:
            type(self.loop).close(self.loop)


class _Loops:
    """The loops of one process. All but the first serve inline runs inside async steps."""

    def __init__(self) -> None:
        self._pid = os.getpid()
        self._lock = threading.RLock()
        self._all: list[SharedLoop] = []
        self.by_depth: dict[int, SharedLoop] = {}

    def at(self, depth: int) -> SharedLoop:
        import asyncio

        with self._lock:
            if (shared := self.by_depth.get(depth)) is None or shared.loop.is_closed():
                shared = self._add(depth, asyncio.new_event_loop())
            return shared

    def offer(self, loop: AbstractEventLoop) -> None:
        """Until an async step has run, a loop that the user's code has set is as good as ours."""
        with self._lock:
            first = self.by_depth.get(0)
            if first is None or not (first.is_used or first.loop is loop):
                self._add(0, loop)

    def close(self) -> None:
        while self._all and os.getpid() == self._pid:
            self._all.pop().close()

    def _add(self, depth: int, loop: AbstractEventLoop) -> SharedLoop:
        if not self._all:
            atexit.register(_CloseAfterExitHooks(self))
        self.by_depth[depth] = shared = SharedLoop(loop)
        self._all = [*(other for other in self._all if not other.loop.is_closed()), shared]
        return shared


class _CloseAfterExitHooks:
    """The user's hooks may need the loop. `atexit` lets go of all hooks once the last has run."""

    def __init__(self, loops: _Loops) -> None:
        self._loops = loops

    def __call__(self) -> None:
        pass

    def __del__(self) -> None:
        self._loops.close()


_loops = _Loops()
_inherited: list[_Loops] = []


def get() -> SharedLoop:
    """The process's loop, or if the caller is blocking that one, the next."""
    running = _running_loop()
    blocked = [depth for depth, shared in _loops.by_depth.copy().items() if shared.loop is running]
    return _loops.at(blocked[0] + 1 if blocked else 0)


def enter_step() -> AbstractEventLoop | None:
    """Make the process's loop the current one, and return any other that was, for `leave_step`."""
    if _is_current():
        return None
    callers_loop = adopt_current()
    _make_current()
    return callers_loop


def leave_step(callers_loop: AbstractEventLoop | None) -> None:
    """The task may have left another loop current, or as `asyncio.run` does, none."""
    if callers_loop or not _is_current():
        _make_current(callers_loop)


def adopt_current() -> AbstractEventLoop | None:
    """Return the main thread's idle loop, which a module may have taken or set on import."""
    if not _can_set_current():
        return None
    import asyncio

    try:
        if _loops.by_depth:
            loop = asyncio.get_event_loop()
        else:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                loop = asyncio.get_event_loop()
    except RuntimeError:
        return None
    if loop.is_closed() or loop.is_running():
        return None
    _loops.offer(loop)
    return loop


def close() -> None:
    _loops.close()


def _make_current(loop: AbstractEventLoop | None = None) -> None:
    """Have `asyncio.get_event_loop()` give this loop if it is open, or else the process's."""
    if _can_set_current():
        import asyncio

        asyncio.set_event_loop(_loops.at(0).loop if loop is None or loop.is_closed() else loop)


def _is_current() -> bool:
    """The quick check that most steps pass."""
    try:
        loop = _loops.by_depth[0].loop
        return sys.modules["asyncio"].get_event_loop() is loop and not loop.is_closed()
    except (KeyError, RuntimeError):
        return False


def _can_set_current() -> bool:
    """Other threads have no current loop, as in any program: only one could run it at a time."""
    return "asyncio" in sys.modules and _is_main_thread() and _running_loop() is None


def _is_main_thread() -> bool:
    return threading.get_ident() == threading.main_thread().ident


def _running_loop() -> AbstractEventLoop | None:
    import asyncio

    return asyncio._get_running_loop()


def _start_afresh() -> None:
    """A fork shares its parent's selector, so it must not run those loops, or even close them."""
    global _loops
    _inherited.append(_loops)
    _loops = _Loops()
    if _inherited[-1].by_depth and sys.version_info < (3, 12):  # later ones forget it themselves
        _make_current()


os.register_at_fork(after_in_child=_start_afresh)

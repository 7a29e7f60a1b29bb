"""Close resources, newest first: at the end of a slot, of an inline run or of the program."""

from __future__ import annotations

import atexit
import signal
import threading
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from types import FrameType

from dagrun.execution.resources.instances import ResourceInstance, table
from dagrun.settings import Settings

_SHORTEST_SECONDS = 0.05


class TeardownTimeout(KeyboardInterrupt):
    """Like Ctrl-C, it gets past `except Exception` and asyncio."""


class ResourceScope:
    """Lasts as long as a slot or an inline run. The last to end closes what was made meanwhile.

    So a run inside a step, or one of several in threads, closes nothing that others still use.
    """

    _lock = threading.RLock()
    _count = 0
    _older: Collection[ResourceInstance] = ()

    def __enter__(self) -> None:
        with ResourceScope._lock:
            if not ResourceScope._count:
                ResourceScope._older = set(table.open)
            ResourceScope._count += 1

    def __exit__(self, *exception: object) -> None:
        with ResourceScope._lock:
            ResourceScope._count -= 1
            if not ResourceScope._count:
                close_resources(spared=ResourceScope._older)


def close_resources(
    seconds: float | None = None, *, spared: Collection[ResourceInstance] = ()
) -> None:
    """Each teardown may take half of the time that is left, so one that hangs stops no other."""
    if not table.open:
        return
    deadline = time.monotonic() + (2 * Settings.from_env("").grace if seconds is None else seconds)
    while instance := next((each for each in table.open[::-1] if each not in spared), None):
        try:
            _call_within(max((deadline - time.monotonic()) / 2, _SHORTEST_SECONDS), instance.close)
        except BaseException as error:
            instance.report(error)


def _call_within(seconds: float, function: Callable[[], None]) -> None:
    """Call it in this thread, as a SQLite connection demands. Only the main one can be stopped."""
    if threading.current_thread() is not threading.main_thread():
        return function()

    def give_up(number: int, frame: FrameType | None) -> None:
        raise TeardownTimeout(f"it was given up after {seconds:.2g}s. See DAGRUN_GRACE.")

    handler = signal.signal(signal.SIGALRM, give_up)
    # It repeats, since a `finally` on the way out may hang too.
    timer = signal.setitimer(signal.ITIMER_REAL, seconds, max(seconds / 8, _SHORTEST_SECONDS))
    try:
        function()
    finally:
        signal.setitimer(signal.ITIMER_REAL, *timer)
        signal.signal(signal.SIGALRM, signal.SIG_DFL if handler is None else handler)


# Python waits for threads before it runs `atexit` hooks, and a teardown may have to end a thread.
# These earlier hooks run newest first, so a teardown can still use a thread pool.
with suppress(RuntimeError):  # the program is ending already
    import concurrent.futures.thread  # noqa: F401

    threading._register_atexit(close_resources)  # type: ignore[attr-defined]
atexit.register(close_resources)  # for those that a thread has made since

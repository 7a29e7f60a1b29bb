"""End a slot as a Python program ends. Celery's pool would leave with `os._exit`."""

from __future__ import annotations

import atexit
import ctypes
import faulthandler
import gc
import io
import signal
import time
from contextlib import suppress
from types import FrameType
from typing import NoReturn

from dagrun.execution.finalizing import finalize_users_objects
from dagrun.execution.resources import ResourceScope, close_resources

_BUFFERED_FILES = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)


def prepare_for_exit() -> None:
    """Call this before the user's modules are imported, so that their exit hooks run first."""
    atexit.unregister(gc.freeze)  # the command line's shortcut would skip their finalizers
    atexit.register(finalize_users_objects)
    atexit.register(_flush_files)
    ResourceScope().__enter__()  # it never ends, so a step's inline run closes no resource
    gc.freeze()  # what the parent has made is not this process's to finalize


def exit_cleanly(status: int, grace: float) -> NoReturn:
    """Close the resources, wait for threads, run `atexit` hooks and finalizers, and exit.

    After `grace`, the teardown, thread or hook that is being waited for is given up, as by Ctrl-C.
    After twice that, the process ends where it stands, and prints where that is.
    """
    _flush_files()
    deadline = time.monotonic() + 2 * grace
    faulthandler.dump_traceback_later(2 * grace or 1, exit=True, file=2)
    close_resources(2 * grace)
    signal.signal(signal.SIGALRM, _give_up)
    signal.setitimer(signal.ITIMER_REAL, max(0, deadline - time.monotonic()) / 2)
    # A forked child's stack holds its parent's frames, so `sys.exit` must not unwind it.
    ctypes.pythonapi.Py_Exit(status)
    raise AssertionError("Py_Exit has returned")


def _give_up(number: int, frame: FrameType | None) -> None:
    raise TimeoutError("the slot is ending, and has waited here for all of DAGRUN_GRACE")


def _flush_files() -> None:
    """The last garbage collection may close a file before the buffer that writes to it."""
    for found in gc.get_objects():
        if type(found) in _BUFFERED_FILES:
            with suppress(Exception):
                found.flush()

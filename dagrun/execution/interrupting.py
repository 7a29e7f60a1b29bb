"""Raise `Interrupted` in a step that runs in a thread, where no signal can reach it."""

from __future__ import annotations

import ctypes
import sys
import traceback
from types import FrameType

from dagrun.execution import calling
from dagrun.execution.context import Context, Interrupted
from dagrun.tasks.origins import is_users_file

_raise_in_thread = ctypes.pythonapi.PyThreadState_SetAsyncExc
# The calls that wait for a socket, a process or the clock. Libraries expect exceptions from them.
# A frame is known by the names that its code uses: the third is that of `SSLSocket.read`.
_WAITS = frozenset({"recv", "recv_into", "SSL_ERROR_EOF", "select", "poll", "waitpid", "sleep"})


def interrupt_thread(attempt: Context, thread: int) -> None:
    """Do it once, and only while the thread is at a safe place.

    The thread meets it when it next runs Python code, so a `time.sleep` is not cut short.
    """
    if (frame := sys._current_frames().get(thread)) and _is_safe(frame):
        arguments = ctypes.c_ulong(thread), ctypes.py_object(Interrupted)
        # Python does not switch threads between the last test and the call, so the step cannot end.
        if sys._current_frames().get(thread) is frame and attempt._is_armed:
            attempt._is_armed = False
            _raise_in_thread(*arguments)


def _is_safe(frame: FrameType) -> bool:
    """Whether this innermost frame is the task's own code, or a wait that the task has called.

    Elsewhere in a library, the exception could leave a lock held that other steps need.
    """
    file = frame.f_code.co_filename
    if is_users_file(file):
        return True
    files = [each.f_code.co_filename for each, _ in traceback.walk_stack(frame)]
    if calling.__file__ not in files[1:] or any(
        name.startswith("<frozen importlib") for name in files
    ):
        return False
    tasks_file = files[files.index(calling.__file__) - 1]  # it may be an installed one
    return file == tasks_file or not _WAITS.isdisjoint(frame.f_code.co_names)

"""Raise `Interrupted` in a step that runs in a thread, where no signal can reach it."""

from __future__ import annotations

import ctypes
import sys

from dagrun.execution.context import Context, Interrupted
from dagrun.tasks.origins import is_users_file

_raise_in_thread = ctypes.pythonapi.PyThreadState_SetAsyncExc


def interrupt_thread(attempt: Context, thread: int) -> None:
    """Do it once, and only while the thread's innermost frame is the user's own code.

    In a library, the exception could leave a lock held that other steps need, such as a log's.
    The thread meets it when it next runs Python code, so a `time.sleep` is not cut short.
    """
    frame = sys._current_frames().get(thread)
    if frame and is_users_file(frame.f_code.co_filename):
        arguments = ctypes.c_ulong(thread), ctypes.py_object(Interrupted)
        # Python does not switch threads between this test and the call, so the step cannot end.
        if attempt._is_armed:
            attempt._is_armed = False
            _raise_in_thread(*arguments)

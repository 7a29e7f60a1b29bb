"""Describe an exception as plain text, with the user's own frames."""

from __future__ import annotations

import os
import sysconfig
import traceback
from pathlib import Path

from dagrun import limits
from dagrun.model.batches import StepRequest
from dagrun.model.durations import format_duration
from dagrun.model.graph import owner_of
from dagrun.model.records import Failure

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_PLUMBING = (_PACKAGE, os.path.join(sysconfig.get_path("stdlib"), "asyncio"), "<frozen")


def describe(request: StepRequest, error: BaseException) -> Failure:
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(_PLUMBING)]
    try:
        message = str(error)
    except Exception:
        message = "(its __str__ failed)"
    if isinstance(error, SystemExit):
        message = f"the task called sys.exit({'' if error.code is None else repr(error.code)})"
    text = "".join(report.format()) if report.stack else ""
    return Failure(
        step=owner_of(request.key), type=type(error).__name__, message=message, traceback=text
    )


def timed_out(request: StepRequest, where: str = "") -> Failure:
    message = f"the step took longer than its timeout of {format_duration(request.timeout or 0)}"
    return Failure(owner_of(request.key), "StepTimeout", message, traceback=where)


def storable(text: str) -> str:
    """Keep both ends of a long text, and nothing that UTF-8 cannot hold."""
    if len(text) > limits.ERROR_CHARACTERS:
        half = limits.ERROR_CHARACTERS // 2
        text = (
            f"{text[:half]}\n... {len(text) - 2 * half:,} characters left out ...\n{text[-half:]}"
        )
    return text.encode(errors="backslashreplace").decode()

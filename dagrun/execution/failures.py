"""Describe an exception as plain text, with the user's own frames."""

from __future__ import annotations

import os
import sysconfig
from contextlib import suppress
from pathlib import Path

from dagrun import limits, raised
from dagrun.errors import PermanentError
from dagrun.model.batches import StepRequest
from dagrun.model.durations import format_duration
from dagrun.model.graph import owner_of
from dagrun.model.records import Failure

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
PLUMBING = (_PACKAGE, os.path.join(sysconfig.get_path("stdlib"), "asyncio"), "<frozen")
_OTHERS_NAMED = 3


def describe(request: StepRequest, error: BaseException) -> Failure:
    """A group is named for the cause in it that matters most."""
    first, *others = sorted(raised.leaves(error), key=_rank)
    message = _message(first)
    if others:
        named = "; ".join(map(raised.summary, others[:_OTHERS_NAMED]))
        rest = "; ..." if len(others) > _OTHERS_NAMED else ""
        message = f"{message} (and {len(others):,} more: {named}{rest})".lstrip()
    frames = (frame for part in (error, first) for frame in raised.frames(part))
    is_users = any(not frame.filename.startswith(PLUMBING) for frame in frames)
    return Failure(
        step=owner_of(request.key),
        type=raised.type_name(first),
        message=message,
        traceback=raised.report(error, PLUMBING) if is_users else "",
    )


def holds(error: BaseException | None, kind: type[BaseException]) -> bool:
    """Whether the error is of this kind, or is a group with one in it."""
    return error is not None and any(raised.is_a(leaf, kind) for leaf in raised.leaves(error))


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


def _rank(error: BaseException) -> int:
    """What forbids a retry comes first. A cancellation only follows from another's failure."""
    if raised.is_a(error, PermanentError):
        return 0
    return 2 if raised.type_name(error) in ("CancelledError", "Cancelled") else 1


def _message(error: BaseException) -> str:
    if raised.is_a(error, SystemExit):
        with suppress(BaseException):
            code = raised.exit_code(error)
            return f"the task called sys.exit({'' if code is None else repr(code)})"
    return raised.message(error)

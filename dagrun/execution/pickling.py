"""Note on an attempt that it needed pickle, so that an embedded run can warn of it."""

from __future__ import annotations

from dagrun.execution.context import RunningAttempt
from dagrun.model.expressions import Const, Stored
from dagrun.values import PickleListener


def note(type_name: str) -> None:
    if (attempt := RunningAttempt.here.get()) and attempt._pickled is None:
        attempt._pickled = type_name


def listener_for(source: Const | Stored) -> PickleListener | None:
    """The submitter's pickles are noted where they are read, and a step's where they are made."""
    return note if isinstance(source, Const) or source.key.startswith("(") else None

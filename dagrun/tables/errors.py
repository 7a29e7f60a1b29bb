"""What data steps raise."""

from __future__ import annotations

from dagrun.errors import DagrunError, PermanentError


class TableError(PermanentError):
    """The data, or what the step asks of it, is wrong. Another attempt would end the same way."""


class TableUnavailable(DagrunError):
    """A table is missing, out of reach or being written by someone else. A retry may work."""


class WriteConflict(TableUnavailable):
    """Someone else committed to a Delta table after this step had read it."""

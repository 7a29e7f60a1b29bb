"""Logs, metrics and traces. A part that is not asked for is never imported."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dagrun.settings import switch
from dagrun.telemetry.extras import needs_extra

if TYPE_CHECKING:
    from dagrun.telemetry.traces import Tracing


def tracing() -> Tracing | None:
    """This process's tracing, or None unless `DAGRUN_TRACING` is on."""
    if not switch("TRACING"):
        return None
    with needs_extra("otel", "DAGRUN_TRACING"):
        from dagrun.telemetry.traces import Tracing

        return Tracing()

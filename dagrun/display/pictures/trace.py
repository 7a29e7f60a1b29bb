"""Write a run in the Trace Event Format, which Perfetto and chrome://tracing open."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

from dagrun.display.pictures.history import AttemptSpan, RunHistory
from dagrun.display.text import printable
from dagrun.model.result import RunResult


def chrome_trace(result: RunResult) -> str:
    """A worker is a process, a slot is a thread, and an attempt is a slice.

    A thread's slices must not overlap, so a slot that ran many at once has a thread for each lane.
    """
    about = {
        "run_id": printable(result.run_id),
        "name": printable(result.name),
        "status": result.status,
    }
    events = list(_events(RunHistory(result)))
    return json.dumps({"traceEvents": events, "displayTimeUnit": "ms", "otherData": about})


def _events(history: RunHistory) -> Iterator[dict[str, Any]]:
    critical = set(history.critical_path)
    for pid, (worker, slots) in enumerate(history.slots.items(), 1):
        yield {"ph": "M", "name": "process_name", "pid": pid, "args": {"name": printable(worker)}}
        threads = (
            (f"slot {slot}" if len(lanes) == 1 else f"slot {slot}, lane {number}", spans)
            for slot, lanes in slots.items()
            for number, spans in enumerate(lanes, 1)
        )
        for tid, (name, spans) in enumerate(threads, 1):
            thread = {"pid": pid, "tid": tid}
            yield {"ph": "M", "name": "thread_name", **thread, "args": {"name": name}}
            for span in spans:
                yield _slice(span, history, span.step in critical) | thread


def _slice(span: AttemptSpan, history: RunHistory, is_critical: bool) -> dict[str, Any]:
    start, end = round(span.start * 1e6), round(span.end * 1e6)
    details: dict[str, object] = {
        "attempt": span.number,
        "outcome": span.state,
        "waited_ms": round((span.start - span.ready) * 1e3, 3),
        "critical_path": is_critical,
    }
    if error := history.steps[span.step].history[span.number - 1].error:
        details["error"] = printable(f"{error.type}: {error.message}")
    name = printable(span.step)
    return {
        "ph": "X",
        "name": name,
        "cat": "step",
        "ts": start,
        "dur": end - start,
        "args": details,
    }

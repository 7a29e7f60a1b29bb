"""Plans, runs and values as JSON documents. Their keys are a public format."""

from __future__ import annotations

import base64
import json
import math
from collections import deque
from collections.abc import Callable, Mapping
from datetime import date, datetime, time
from enum import Enum
from typing import Any

from dagrun import limits
from dagrun.errors import DagrunError
from dagrun.model.plan import Plan
from dagrun.model.records import Failure
from dagrun.model.result import RunResult, StepResult, moment
from dagrun.model.runs import RunSummary
from dagrun.values import classes
from dagrun.values.libraries import library_of
from dagrun.values.rows import rows_of

_PREVIEW_CHARACTERS = 600
_LARGEST_PREVIEWED = 4 * limits.MIB
_LONGEST_INTEGER_BITS = 14_000  # past about this, Python's own JSON reader refuses a number
_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}


def of_plan(plan: Plan) -> dict[str, Any]:
    return {
        "name": plan.name,
        "order": plan.order,
        "waves": plan.waves,
        "edges": [{"from": e.source, "to": e.target, "why": e.reasons} for e in plan.edges],
        "cache_targets": plan.cache_targets,
        "stages": plan.stages,
        "notes": plan.notes,
    }


def of_run(result: RunResult) -> dict[str, Any]:
    document = {
        "run_id": result.run_id,
        "name": result.name,
        "status": result.status,
        "output": None,
        "error": _of_failure(result.error),
        "submitted_at": _timestamp(result.submitted_at),
        "ended_at": _timestamp(result.ended_at),
        "steps": {id: _of_step(step) for id, step in result.steps.items()},
    }
    try:
        return document | {"output": jsonable(result.output)}
    except DagrunError as error:
        return document | {"output_error": str(error)}


def of_summary(summary: RunSummary) -> dict[str, Any]:
    counted = ("total", "succeeded", "failed", "skipped", "cancelled")
    return {
        "run_id": summary.run_id,
        "name": summary.spec.name,
        "status": summary.status,
        "error": _of_failure(summary.error),
        "submitted_at": _timestamp(moment(summary.submitted_at)),
        "ended_at": _timestamp(moment(summary.ended_at)),
        "counts": {name: getattr(summary.progress, name) for name in counted},
    }


def jsonable(value: Any) -> Any:
    """The nearest strict JSON to a value. docs/reference/cli.md has the table."""
    if isinstance(value, Enum):
        return jsonable(value.value)
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, int):
        return value if value.bit_length() < _LONGEST_INTEGER_BITS else hex(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else _NOT_FINITE[str(value)]
    if classes.is_record(type(value)):
        return jsonable(classes.fields_of(value))
    if isinstance(value, Mapping):
        return {_key(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | deque | range):
        return [jsonable(item) for item in value]
    if isinstance(value, set | frozenset):
        return _in_order([jsonable(item) for item in value])
    if isinstance(value, bytes | bytearray):
        return base64.b64encode(value).decode()
    if isinstance(value, date | time):
        return value.isoformat()
    if (rows := rows_of(value)) is not None:
        return jsonable(rows)
    if library_of(value) == "numpy" and hasattr(value, "item"):
        item = value.item()
        return jsonable(item) if library_of(item) != "numpy" else str(item)  # a long double
    return None if type(value).__name__ == "NAType" else str(value)


def preview(size: int, load: Callable[[], Any]) -> str:
    if size > _LARGEST_PREVIEWED:
        return f"({size / limits.MIB:,.1f} MiB, too large to preview)"
    try:
        value = load()
    except DagrunError as error:
        return f"({error})"
    text = value if isinstance(value, str) else json.dumps(jsonable(value), ensure_ascii=False)
    return text if len(text) <= _PREVIEW_CHARACTERS else text[:_PREVIEW_CHARACTERS] + "…"


def _key(key: Any) -> str:
    return plain if isinstance(plain := jsonable(key), str) else json.dumps(plain)


def _in_order(items: list[Any]) -> list[Any]:
    try:
        return sorted(items)
    except TypeError:
        return sorted(items, key=json.dumps)


def _of_step(step: StepResult) -> dict[str, Any]:
    error = step.error
    document = {
        "status": step.status,
        "attempts": step.attempts,
        "started_at": _timestamp(step.started_at),
        "ended_at": _timestamp(step.ended_at),
        "worker": step.worker,
        "reason": step.reason,
        "error": error and {"type": error.type, "message": error.message},
        "reused": step.reused,
    }
    return document | {"ran_because": step.ran_because} if step.ran_because else document


def _of_failure(error: Failure | None) -> dict[str, Any] | None:
    if error is None:
        return None
    fields = ("step", "type", "message", "traceback")
    return {name: getattr(error, name) for name in fields}


def _timestamp(at: datetime | None) -> str | None:
    return at.isoformat(timespec="microseconds").replace("+00:00", "Z") if at else None

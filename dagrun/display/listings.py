"""Plans, runs, steps and logs as plain columns."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence
from datetime import datetime

from rich.cells import cell_len

from dagrun.display.summaries import describe_reuse
from dagrun.display.text import counted, duration, first_few, one_line
from dagrun.model.plan import Plan, PlannedStep
from dagrun.model.result import RunResult, StepResult
from dagrun.model.runs import RunSummary

_STEPS_SHOWN = 50
_PARENTS_SHOWN = 6
_OVERLAP = 200
# A listing that is cut short keeps the steps with the lowest numbers. Other states count as 5.
_LISTING_PRIORITY = {
    "failed": 0,
    "running": 1,
    "cancelled": 2,
    "queued": 3,
    "ready": 4,
    "succeeded": 6,
}


def of_plan(plan: Plan) -> str:
    parents: dict[str, list[str]] = {}
    for edge in plan.edges:
        parents.setdefault(edge.target, []).append(f"{edge.source} ({', '.join(edge.reasons)})")
    rows = [
        (str(number), id, _describe(plan.steps[id]), first_few(parents.get(id, []), _PARENTS_SHOWN))
        for number, wave in enumerate(plan.waves, 1)
        for id in wave
    ]
    title = f"{plan.name}: {counted(len(plan.steps), 'step')} in {counted(len(plan.waves), 'wave')}"
    return "\n".join(
        [one_line(title), _columns(("WAVE", "STEP", "DOES", "AFTER"), rows), *plan.notes]
    )


def of_runs(heads: Iterable[RunSummary]) -> str:
    rows = [
        (
            summary.run_id,
            summary.spec.name,
            summary.status,
            f"{summary.progress.succeeded:,}/{summary.progress.total:,}"
            if summary.progress.total
            else "",
            f"{datetime.fromtimestamp(summary.submitted_at):%Y-%m-%d %H:%M:%S}",
            duration(max(0.0, (summary.ended_at or time.time()) - summary.began_at)),
        )
        for summary in heads
    ]
    return _columns(("RUN", "NAME", "STATUS", "STEPS", "SUBMITTED", "TOOK"), rows)


def of_steps(result: RunResult, *, is_whole: bool) -> str:
    steps = list(result.steps.values())
    if not is_whole and len(steps) > _STEPS_SHOWN:
        chosen = {
            s.id
            for s in sorted(steps, key=lambda s: _LISTING_PRIORITY.get(s.status, 5))[:_STEPS_SHOWN]
        }
        steps = [step for step in steps if step.id in chosen]
    rows = [
        (s.id, s.status, str(s.attempts or ""), _took(s), s.worker or "", _note(s)) for s in steps
    ]
    lines = [_columns(("STEP", "STATUS", "TRIES", "TOOK", "WORKER", "NOTE"), rows)]
    if left_out := len(result.steps) - len(steps):
        lines.append(f"and {left_out:,} more steps, which --all lists")
    if result.error and result.error.step is None:
        lines.append(str(result.error))
    return "\n".join(lines)


def of_log(step: str | None, attempt: int, text: str) -> str:
    label = "" if step is None else f"{step}{f' #{attempt}' if attempt > 1 else ''} | "
    return "\n".join(label + line for line in text.removesuffix("\n").split("\n"))


def unseen(text: str, seen: str) -> str:
    """What is new in a log, whose start may have been cut since it was last seen."""
    if text.startswith(seen):
        return text[len(seen) :]
    _, overlap, rest = text.rpartition(seen[-_OVERLAP:])
    return rest if overlap else text


def _describe(step: PlannedStep) -> str:
    marks = ["for each item"] * step.for_each + ["cache target"] * step.cache_target
    return ", ".join(
        [step.task or step.kind, *marks, *([f"when {step.when}"] if step.when else [])]
    )


def _took(step: StepResult) -> str:
    if not step.history:
        return ""
    last = step.history[-1]
    return duration(max(0.0, (last.ended_at or time.time()) - last.started_at))


def _note(step: StepResult) -> str:
    if step.error and step.status != "skipped":
        return f"{step.error.type}: {step.error.message}"
    return describe_reuse(step) or step.reason or ""


def _columns(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    table = [titles, *([one_line(cell, 400) for cell in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join(c + " " * (w - cell_len(c)) for c, w in zip(row, widths, strict=True)).rstrip()
        for row in table
    )

"""A run's status, failures and reuse, in a few lines."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from textwrap import indent

from dagrun.display.text import counted, duration, first_few, one_line
from dagrun.model.records import RunStatus
from dagrun.model.result import RunResult, StepResult
from dagrun.model.runs import RunSummary

COLOURS: dict[RunStatus, str | None] = {
    "pending": None,
    "running": "cyan",
    "succeeded": "green",
    "partial": "yellow",
    "failed": "red",
    "cancelled": "yellow",
}
_LOG_LINES = 10
_OTHER_FAILURES = 5
_REUSE_LINES = 20
_NAMES_SHOWN = 3


def of_summary(summary: RunSummary) -> str:
    ends = ("succeeded", "failed", "skipped", "cancelled")
    counts = {status: getattr(summary.progress, status) for status in ends}
    seconds = (summary.ended_at or time.time()) - summary.began_at
    return _line(summary.run_id, summary.spec.name, summary.status, seconds, counts)


def of_result(result: RunResult, began_at: float | None = None) -> str:
    """`began_at` is the time of the last resume, if there may have been one."""
    ended_at = result.ended_at.timestamp() if result.ended_at else time.time()
    counts = Counter[str](step.status for step in result.steps.values())
    seconds = ended_at - (began_at or result.submitted_at.timestamp())
    return _line(result.run_id, result.name, result.status, seconds, counts)


def of_failures(result: RunResult, log: str) -> Iterator[tuple[str, str | None]]:
    """Yield (paragraph, colour): a line for each other failed step, then the run's own error."""
    error = result.error
    others = [
        step
        for step in result.steps.values()
        if step.status == "failed" and not (error and step.id == error.step)
    ]
    prefix = "warning: " if result.status == "succeeded" else ""
    for step in others[:_OTHER_FAILURES]:
        yield prefix + one_line(str(step.error)), "yellow"
    if len(others) > _OTHER_FAILURES:
        yield f"and {counted(len(others) - _OTHER_FAILURES, 'more failed step')}", "yellow"
    if error is None:
        return
    yield str(error), "red"
    if error.traceback:
        yield indent(error.traceback.rstrip(), "  "), None
    if lines := log.rstrip().splitlines()[-_LOG_LINES:]:
        yield "\n".join(["The end of its log:", *(f"  {one_line(line)}" for line in lines)]), None


def describe_reuse(step: StepResult) -> str:
    """Whether a memoized step was reused, or else why it ran. For any other step, nothing."""
    return f"ran because {step.ran_because}" if step.ran_because else "reused" * step.reused


def of_reuse(result: RunResult, since: float = 0) -> list[str]:
    """A line for each cause that made memoized steps run, and one for those that were reused.

    `since` is the time of the last resume, to leave out the steps that it did not touch.
    """
    if not any(options.memoize for options in result.plan._graph.options):
        return []  # without reading the records, of which there may be very many
    steps_by_note: dict[str, list[str]] = {}
    for step in sorted(result.steps.values(), key=lambda step: not step.reused):
        if (note := describe_reuse(step)) and step.history[-1].started_at >= since:
            steps_by_note.setdefault(note, []).append(step.id)
    lines = [
        one_line(f"{first_few(ids, _NAMES_SHOWN)}: {note}", 400)
        for note, ids in steps_by_note.items()
    ]
    if len(lines) > _REUSE_LINES:
        lines[_REUSE_LINES:] = [f"and {counted(len(lines) - _REUSE_LINES, 'more cause')}"]
    return lines


def _line(run_id: str, name: str, status: str, seconds: float, counts: Mapping[str, int]) -> str:
    steps = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    line = f"run {run_id} of {one_line(name)}: {status} after {duration(max(0.0, seconds))}"
    return f"{line} (steps: {steps})" if steps else line

"""How long steps are expected to take."""

from __future__ import annotations

from dagrun.model.actions import task_name
from dagrun.scheduling.steps import StepTemplate

_BOOKKEEPING_SECONDS = 50e-6
_WEIGHT_OF_LATEST = 0.25


class DurationEstimates:
    """Recent durations by task, shared by all runs. Each run also keeps its own, by node."""

    def __init__(self, by_task: dict[str, float] | None = None) -> None:
        self.by_task = by_task or {}
        # By how much a task's steps have lately outrun what was expected of each.
        self._overruns: dict[str, float] = {}

    def observe(self, template: StepTemplate, seconds: float) -> None:
        old, expected = template.seconds, _expected_of(template)
        is_repeated = template.depth and old is not None
        template.seconds = _blend(old, seconds) if is_repeated else seconds
        if task := template.task:
            self.by_task[task] = _blend(self.by_task.get(task), seconds)
            if expected is not None:
                self._overruns[task] = _blend(self._overruns.get(task), seconds - expected)

    def of_task(self, required_task: str | None) -> float | None:
        return self.by_task.get(task_name(required_task)) if required_task else None

    def likely(self, template: StepTemplate) -> float | None:
        """The best guess: the estimate, else the step's own past, else its task's."""
        for guess in (template.options.estimate, template.seconds):
            if guess is not None:
                return guess
        return (
            self.by_task.get(template.task)
            if template.requirements.required_task
            else _BOOKKEEPING_SECONDS
        )

    def at_worst(self, template: StepTemplate) -> float | None:
        """A careful guess, since a slow step in a batch costs more than a quick one alone."""
        if (expected := _expected_of(template)) is not None:
            return expected + max(0.0, self._overruns.get(template.task, 0.0))
        return (
            self.by_task.get(template.task)
            if template.requirements.required_task
            else _BOOKKEEPING_SECONDS
        )


def _expected_of(template: StepTemplate) -> float | None:
    """What is known of this very step. One task can make both very short and very long ones."""
    estimate, seconds = template.options.estimate, template.seconds
    return estimate if seconds is None else max(seconds, estimate or 0.0)


def _blend(old: float | None, latest: float) -> float:
    return latest if old is None else old + (latest - old) * _WEIGHT_OF_LATEST

"""How far a run has come, and an estimate of the time that it has left."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial

from dagrun.coordinator.background import BackgroundJobs
from dagrun.model.batches import Progress
from dagrun.pacing import Interval
from dagrun.scheduling.durations import DurationEstimates
from dagrun.scheduling.machine import RunMachine
from dagrun.scheduling.policies import remaining_paths
from dagrun.scheduling.scheduler import Scheduler

_OVERHEAD_PER_STEP = 60e-6
_ESTIMATE_SECONDS = 1.0
_MAX_SHARE_OF_TIME = 0.01
_MOST_NODES_ON_THE_LOOP = 20_000


class ProgressEstimator:
    """An estimate takes a pass over the whole graph, so a large run gets one less often."""

    def __init__(
        self, machine: RunMachine, scheduler: Scheduler, jobs: BackgroundJobs, shown: Progress
    ) -> None:
        self._machine, self._scheduler, self._jobs = machine, scheduler, jobs
        self._estimates = Interval(_ESTIMATE_SECONDS)
        self._estimates.is_due()  # skip the first interval: a short run needs no estimate
        self._ends_at: float | None = None
        self._ended_at_last_estimate = -1
        self._shown = shown

    def progress_if_changed(self) -> Progress | None:
        """The run's progress, if it differs from what was last shown."""
        ended = self._machine.progress().ended
        if ended != self._ended_at_last_estimate and self._estimates.is_due():
            self._ended_at_last_estimate = ended
            self._start_estimate()
        left = self._ends_at and self._ends_at - time.time()
        progress = self._machine.progress(math.ceil(left) if left and left > 0 else None)
        if progress == self._shown:
            return None
        self._shown = progress
        return progress

    def _start_estimate(self) -> None:
        slots = sum(worker.slots for worker in self._scheduler.workers.values())
        estimate = partial(_seconds_left, self._machine, self._scheduler.durations, slots)
        take = partial(self._take_estimate, time.time())
        if len(self._machine.templates) <= _MOST_NODES_ON_THE_LOOP:
            take(estimate)
        else:
            self._estimates.seconds = math.inf  # until this one is taken
            self._jobs.start(estimate, then=take)

    def _take_estimate(self, started: float, estimate: Callable[[], float | None]) -> None:
        left = estimate()
        if left is not None and self._ends_at and self._ends_at > started:
            # Blend with the last estimate, or the latest steps would make it jump about.
            left = (left + 2 * (self._ends_at - started)) / 3
        self._ends_at = None if left is None else started + left
        took = time.time() - started
        self._estimates.seconds = max(_ESTIMATE_SECONDS, took / _MAX_SHARE_OF_TIME)


def _seconds_left(machine: RunMachine, durations: DurationEstimates, slots: int) -> float | None:
    """The longer of the work per slot and the longest path. None if no step's time is known."""
    templates = machine.templates
    estimates = [durations.likely(template) for template in templates]
    known = [
        estimate
        for estimate, template in zip(estimates, templates, strict=True)
        if estimate and template.requirements.required_task
    ]
    if not (known and slots):
        return None
    average = sum(known) / len(known)
    work = sum(
        template.outstanding
        * ((average if estimate is None else estimate) + _OVERHEAD_PER_STEP)
        / template.requirements.concurrency
        for template, estimate in zip(templates, estimates, strict=True)
    )
    paths = zip(templates, remaining_paths(templates, durations), strict=True)
    longest = max((length for template, length in paths if template.outstanding), default=0.0)
    return max(work / min(slots, machine.config.max_concurrent or slots), longest)

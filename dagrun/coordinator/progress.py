"""How far a run has come, and an estimate of the time that it has left."""

from __future__ import annotations

import math
import time

from dagrun.model.batches import Progress
from dagrun.pacing import Interval
from dagrun.scheduling.machine import RunMachine
from dagrun.scheduling.policies import remaining_paths
from dagrun.scheduling.scheduler import Scheduler

_OVERHEAD_PER_STEP = 60e-6
_ESTIMATE_SECONDS = 1.0
_MAX_SHARE_OF_TIME = 0.01


class ProgressEstimator:
    """An estimate takes a pass over the whole graph, so a large run gets one less often."""

    def __init__(self, machine: RunMachine, scheduler: Scheduler) -> None:
        self._machine, self._scheduler = machine, scheduler
        self._estimates = Interval(_ESTIMATE_SECONDS)
        self._estimates.is_due()  # skip the first interval: a short run needs no estimate
        self._ends_at: float | None = None
        self._ended_at_last_estimate = -1
        self._shown = Progress()

    def progress_if_changed(self) -> Progress | None:
        """The run's progress, if it differs from what was last returned."""
        ended = self._machine.progress().ended
        if ended != self._ended_at_last_estimate and self._estimates.is_due():
            started = time.time()
            left, self._ended_at_last_estimate = self._seconds_left(), ended
            if left is not None and self._ends_at and self._ends_at > started:
                # Blend with the last estimate, or the latest steps would make it jump about.
                left = (left + 2 * (self._ends_at - started)) / 3
            self._ends_at = None if left is None else started + left
            self._estimates.seconds = max(
                _ESTIMATE_SECONDS, (time.time() - started) / _MAX_SHARE_OF_TIME
            )
        left = self._ends_at and self._ends_at - time.time()
        progress = self._machine.progress(math.ceil(left) if left and left > 0 else None)
        if progress == self._shown:
            return None
        self._shown = progress
        return progress

    def _seconds_left(self) -> float | None:
        """The longer of the work per slot and the longest path. None if no step's time is known."""
        templates, durations = self._machine.templates, self._scheduler.durations
        estimates = [durations.likely(template) for template in templates]
        known = [
            estimate
            for estimate, template in zip(estimates, templates, strict=True)
            if estimate and template.requirements.required_task
        ]
        slots = sum(worker.slots for worker in self._scheduler.workers.values())
        if not (known and slots):
            return None
        average = sum(known) / len(known)
        work = sum(
            template.outstanding
            * ((average if estimate is None else estimate) + _OVERHEAD_PER_STEP)
            for template, estimate in zip(templates, estimates, strict=True)
        )
        paths = zip(templates, remaining_paths(templates, durations), strict=True)
        longest = max((length for template, length in paths if template.outstanding), default=0.0)
        return max(work / min(slots, self._machine.config.max_concurrent or slots), longest)

"""How far a run has come, and a guess at the time that it has left."""

from __future__ import annotations

import math
import time

from dagrun.model.batches import Progress
from dagrun.pacing import Interval
from dagrun.scheduling.machine import RunMachine
from dagrun.scheduling.policies import remaining_paths
from dagrun.scheduling.scheduler import Scheduler

_OVERHEAD_PER_STEP = 60e-6
_GUESS_SECONDS = 1.0
_MOST_SHARE_OF_TIME = 0.01


class ProgressEstimator:
    """A guess takes a pass over the whole graph, so a large run gets one less often."""

    def __init__(self, machine: RunMachine, scheduler: Scheduler) -> None:
        self._machine, self._scheduler = machine, scheduler
        self._guesses = Interval(_GUESS_SECONDS)
        self._guesses.is_due()  # a short run needs none
        self._ends_at: float | None = None
        self._ended_at_guess = -1
        self._shown = Progress()

    def change(self) -> Progress | None:
        """The run's progress, if it differs from what was last returned."""
        ended = self._machine.progress().ended
        if ended != self._ended_at_guess and self._guesses.is_due():
            started = time.time()
            left, self._ended_at_guess = self._seconds_left(), ended
            if left is not None and self._ends_at and self._ends_at > started:
                left = (left + 2 * (self._ends_at - started)) / 3  # the latest steps sway a guess
            self._ends_at = None if left is None else started + left
            self._guesses.seconds = max(
                _GUESS_SECONDS, (time.time() - started) / _MOST_SHARE_OF_TIME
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
        guesses = [durations.likely(template) for template in templates]
        known = [
            g
            for g, template in zip(guesses, templates, strict=True)
            if g and template.requirements.required_task
        ]
        slots = sum(worker.slots for worker in self._scheduler.workers.values())
        if not (known and slots):
            return None
        average = sum(known) / len(known)
        work = sum(
            template.outstanding * ((average if guess is None else guess) + _OVERHEAD_PER_STEP)
            for template, guess in zip(templates, guesses, strict=True)
        )
        paths = zip(templates, remaining_paths(templates, durations), strict=True)
        longest = max((length for template, length in paths if template.outstanding), default=0.0)
        return max(work / min(slots, self._machine.config.max_concurrent or slots), longest)

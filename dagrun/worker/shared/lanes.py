"""Which steps of a shared slot may run, and which wait for a place."""

from __future__ import annotations

import threading
from collections import defaultdict, deque
from collections.abc import Iterable

from dagrun.worker.shared.steps import SharedBatch, SharedStep


class _Lane:
    """The steps with one task and one `concurrency`."""

    def __init__(self) -> None:
        self.running = 0
        self.waiting: deque[SharedStep] = deque()


class Lanes:
    """Any thread may call it. A step that it returns is the caller's to start, or to hand back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lanes = defaultdict[tuple[str | None, int], _Lane](_Lane)

    def add(self, steps: Iterable[SharedStep]) -> tuple[list[SharedStep], list[SharedStep]]:
        """Return the steps that may start now, and those whose batch is closed already."""
        admitted, refused = [], []
        with self._lock:
            for step in steps:
                lane = self._lane_of(step)
                if not step.batch.is_open:
                    refused.append(step)
                elif lane.running < step.request.concurrency:
                    lane.running += 1
                    admitted.append(step)
                else:
                    lane.waiting.append(step)
        return admitted, refused

    def replace(self, ended: SharedStep) -> SharedStep | None:
        """Give a step's place to the next that waits for it."""
        with self._lock:
            lane = self._lane_of(ended)
            if lane.waiting:
                return lane.waiting.popleft()
            lane.running -= 1
            return None

    def close(self, batches: Iterable[SharedBatch]) -> list[SharedStep]:
        """Start no more steps of these batches, and return those that were waiting."""
        withdrawn: list[SharedStep] = []
        with self._lock:
            if closing := [batch for batch in batches if batch.is_open]:
                for batch in closing:
                    batch.is_open = False
                for lane in self._lanes.values():
                    withdrawn += [step for step in lane.waiting if not step.batch.is_open]
                    lane.waiting = deque([step for step in lane.waiting if step.batch.is_open])
        return withdrawn

    def _lane_of(self, step: SharedStep) -> _Lane:
        return self._lanes[step.request.work.action.required_task, step.request.concurrency]

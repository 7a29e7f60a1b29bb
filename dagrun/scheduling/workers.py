"""The live workers: which can run what, and how many of their slots are free."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache

from dagrun.model.actions import COMMANDS
from dagrun.model.batches import WorkerInfo
from dagrun.scheduling.steps import Requirements, StepState

_CACHED_ANSWERS = 4096


class Workers:
    def __init__(self) -> None:
        self.by_name: dict[str, WorkerInfo] = {}
        self.paused: frozenset[str] = frozenset()
        self.able = lru_cache(_CACHED_ANSWERS)(self._find_able)
        self._busy_slots: Counter[str] = Counter()

    def replace(self, workers: Iterable[WorkerInfo], paused: Iterable[str]) -> None:
        self.by_name = {worker.name: worker for worker in workers}
        self.paused = frozenset(paused)
        self.able.cache_clear()

    def occupy(self, name: str, slots: int) -> None:
        """A negative count gives slots back."""
        self._busy_slots[name] += slots
        if not self._busy_slots[name]:
            del self._busy_slots[name]

    def free_slots(self, name: str) -> int:
        if name in self.paused:
            return 0
        return max(0, self.by_name[name].slots - self._busy_slots[name])

    def free_for(self, requirements: Requirements) -> int:
        return sum(map(self.free_slots, self.able(requirements)))

    def slots_for(self, requirements: Requirements) -> int:
        return sum(self.by_name[name].slots for name in self.able(requirements))

    def best_for(self, step: StepState, names: Iterable[str]) -> str:
        """Of the workers with a free slot: one on the host that has most of the step's large
        inputs, and then the least busy.
        """
        free = [name for name in names if self.free_slots(name)]
        if len(free) == 1:
            return free[0]
        cached: Counter[str] = Counter()
        for template, edge in step.template.parents:
            if edge.reads and (record := step.parent(template).record) and record.large_bytes:
                cached[self._host(record.attempts[-1].worker)] += record.large_bytes
        return max(free, key=lambda name: (cached[self._host(name)], self.free_slots(name)))

    def _host(self, name: str) -> str:
        worker = self.by_name.get(name)
        return worker.host if worker and worker.host else name

    def _find_able(self, requirements: Requirements) -> tuple[str, ...]:
        """The workers that can run such a step.

        If none on its queue can, all on that queue count: one of them then fails the step, and
        its refusal says why.
        """
        serving = [worker for worker in self.by_name.values() if _serves(worker, requirements)]
        able = [worker for worker in serving if _is_able(worker, requirements)] or serving
        return tuple(worker.name for worker in able)


def _serves(worker: WorkerInfo, requirements: Requirements) -> bool:
    return worker.format >= requirements.format and (
        requirements.queue is None or worker.queues is None or requirements.queue in worker.queues
    )


def _is_able(worker: WorkerInfo, requirements: Requirements) -> bool:
    if (task := requirements.required_task) == COMMANDS:
        return worker.allow_commands
    return task is None or task in worker.tasks or (requirements.is_shipped and worker.allow_pickle)

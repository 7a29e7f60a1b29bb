"""Tasks that compare compressors, and a scheduling policy that keeps them within a budget."""

import bz2
import gzip
import lzma
from collections.abc import Callable
from pathlib import Path

from dagrun import RunView, task

COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
}


@task
def compressed_size(file: str, method: str) -> int:
    return len(COMPRESSORS[method](Path(file).read_bytes()))


@task
def smallest_first(sizes: dict[str, int]) -> dict[str, int]:
    return dict(sorted(sizes.items(), key=lambda item: item[1]))


class MemoryBudget:
    """Start the hungriest step that fits beside those that run, by each step's `meta.megabytes`."""

    MEGABYTES = 100

    def reset(self, view: RunView) -> None:
        self._held = {step: _megabytes(step, view) for step in view.running}

    def on_ready(self, step_id: str, view: RunView) -> None:
        self._held.pop(step_id, None)  # an attempt failed, and the step waits for a retry

    def on_started(self, step_id: str, view: RunView) -> None:
        self._held[step_id] = _megabytes(step_id, view)

    def on_finished(self, step_id: str, view: RunView) -> None:
        self._held.pop(step_id, None)

    def next_step(self, view: RunView) -> str | None:
        room = self.MEGABYTES - sum(self._held.values())
        # A step that is over the whole budget runs alone, or it would never run.
        fitting = [s for s in view.ready if _megabytes(s, view) <= room or not self._held]
        return max(fitting, key=lambda step: _megabytes(step, view), default=None)


def _megabytes(step_id: str, view: RunView) -> int:
    return int(view.steps[step_id].meta.get("megabytes", 0))

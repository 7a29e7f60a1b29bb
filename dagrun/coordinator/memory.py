"""Keep a huge run's objects from stopping the whole process.

A pass of the garbage collector over a million objects holds the GIL for half a second, and so
does freeing them all at once.
"""

from __future__ import annotations

import gc

from dagrun.scheduling.machine import RunMachine

HUGE_NODES = 50_000
_FREED_AT_ONCE = 10_000


class RunMemory:
    def __init__(self) -> None:
        self._huge_runs: set[str] = set()
        self._remains: list[object] = []
        self._is_closed = False

    @property
    def has_remains(self) -> bool:
        return bool(self._remains)

    def hold(self, machine: RunMachine) -> None:
        """Hide a new machine from the collector, if it is huge. Any thread may call this."""
        if len(machine.templates) >= HUGE_NODES and not self._is_closed:
            self._huge_runs.add(machine.config.run_id)
            gc.freeze()

    def release(self, machine: RunMachine) -> None:
        """Take an ended run apart. A huge one's parts are left for `free_some`."""
        if machine.config.run_id in self._huge_runs:
            self._huge_runs.remove(machine.config.run_id)
            # Each part refers only to those before it, so they can be freed from the end.
            for parts in (machine.graph.nodes, machine.templates, machine.live_steps()):
                self._remains += parts
        machine.dismantle()

    def free_some(self) -> None:
        if self._remains:
            del self._remains[-_FREED_AT_ONCE:]
            if not (self._remains or self._huge_runs):
                gc.unfreeze()  # it hid all else too, some of which is garbage by now

    def close(self) -> None:
        self._is_closed = True
        if self._remains or self._huge_runs:
            gc.unfreeze()

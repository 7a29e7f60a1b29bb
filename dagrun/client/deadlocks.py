"""Notice when a step waits for a run that can never get a slot, or a place in a pool.

A waiting step lists itself in the store. It is deadlocked if all that its run needs is held by
listed steps, and the same goes for the runs that those wait for. One slot at real work is enough to
clear it.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

from dagrun.client.inspection import LiveRunState
from dagrun.errors import Unreachable, UsageError
from dagrun.execution.enclosing import enclosing_slot
from dagrun.model.graph import PLAN_KEY, owner_of, template_of
from dagrun.model.pools import Pool
from dagrun.model.runs import RunSummary
from dagrun.pacing import Interval
from dagrun.scheduling.steps import Phase, Requirements
from dagrun.store import Store
from dagrun.store.runs import decode_graph
from dagrun.store.waits import Wait, Waits

_LOOK_SECONDS = 1.0
_LISTED_SECONDS = 10
# A look is many reads, so one alone could be wrong. A worker may also be just starting.
_PATIENCE_SECONDS = 3.0
# A wait with a shorter timeout ends soon by itself, in the way that its author has planned for.
_SHORT_WAIT_SECONDS = 15.0


class Deadlock(UsageError):
    """A step waits for a run that cannot go on until some waiting step ends."""


class _Blockage(NamedTuple):
    """A run can go on when one of `holders` ends. `need` is what its ready steps lack, if any."""

    holders: list[Wait]
    need: str | None


class DeadlockWatch:
    """Serves one wait for a run. Outside a step, it does nothing."""

    def __init__(self, store: Store, deadline: float, *, is_own_run: bool) -> None:
        self._store = store
        self._is_own_run = is_own_run
        is_short = deadline - time.monotonic() < _SHORT_WAIT_SECONDS
        slot = enclosing_slot()
        self._shared_slot = slot if slot and slot.is_shared else None
        self._slot = None if is_short or self._shared_slot else slot
        self._looks = Interval(_LOOK_SECONDS)
        self._looks.is_due()  # most runs end before the first look
        self._listed: tuple[Waits, Wait] | None = None
        self._stuck_since: float | None = None

    def check(self, run: RunSummary) -> None:
        """Raise `Deadlock` if the run is stuck. It is cancelled, if this process submitted it."""
        self._refuse_in_shared_slot(run)
        if not (self._slot and self._looks.is_due()):
            return
        self._listed = self._listed or self._describe_wait(run)
        if self._listed is None:
            return
        waits, wait = self._listed
        blockage = _WaitGraph(self._store, waits.renew(wait, _LISTED_SECONDS)).deadlock_of(run)
        if blockage is None:
            self._stuck_since = None
            return
        self._stuck_since = self._stuck_since or time.monotonic()
        # In a chain of waits, the last gives up first, and the others then hear why.
        patience = _PATIENCE_SECONDS if blockage.need else 3 * _PATIENCE_SECONDS
        if time.monotonic() - self._stuck_since > patience:
            if self._is_own_run:
                self._store.runs.cancel(run)
            raise Deadlock(self._explain(wait, blockage))

    def close(self) -> None:
        if self._listed:
            waits, wait = self._listed
            with suppress(Unreachable):  # it expires
                waits.remove(wait)

    def _refuse_in_shared_slot(self, run: RunSummary) -> None:
        """The store does not say which of its steps waits, so a deadlock would go unseen."""
        slot, members = self._shared_slot, self._store.members
        if slot and members.in_scope(run.scope).describe([slot.worker]):
            if self._is_own_run:
                self._store.runs.cancel(run)
            raise UsageError(
                "a step with `concurrency` cannot wait for a run on its own cluster, since it "
                "would keep its slot from that run. Nest the Dag in this one with "
                "`dag.add(child)`, or give the step `concurrency: 1`."
            )
        self._shared_slot = None  # it is another cluster's

    def _describe_wait(self, run: RunSummary) -> tuple[Waits, Wait] | None:
        store, slot = self._store, self._slot
        assert slot is not None
        for run_id in store.runs.busy_ids(run.scope):
            if step := store.batches.step_in_slot(run_id, slot.worker, slot.number):
                pool = _pool_of(store, run_id, step)
                wait = Wait(run_id, step, slot.worker, slot.number, pool, awaited=run.run_id)
                return Waits(store.link, store.keys.in_scope(run.scope)), wait
        self._slot = None  # it is another cluster's
        return None

    def _explain(self, wait: Wait, blockage: _Blockage) -> str:
        cause = (
            f"it needs {blockage.need}, and all are held by steps that wait for runs"
            if blockage.need
            else "its steps are themselves waiting for runs"
        )
        return (
            f"step {owner_of(wait.step)!r} waits for run {wait.awaited}, which cannot go on: "
            f"{cause}.{' That run is now cancelled.' if self._is_own_run else ''} Nest the Dag in "
            "this one with `dag.add(child)`, or run it with `inline=True` or --inline."
        )


class _WaitGraph:
    """One look at who waits for whom."""

    def __init__(self, store: Store, waits: Sequence[Wait]) -> None:
        self._store = store
        self._waits = waits

    def deadlock_of(self, run: RunSummary) -> _Blockage | None:
        blockages: dict[str, _Blockage] = {}
        pending = [run.run_id]
        while pending:
            if (run_id := pending.pop()) not in blockages:
                if (blockage := self._blockage(run_id)) is None:
                    return None
                blockages[run_id] = blockage
                pending += (wait.awaited for wait in blockage.holders)
        return blockages[run.run_id]

    def _blockage(self, run_id: str) -> _Blockage | None:
        """None if the run can go on by itself, or has ended."""
        holders = [wait for wait in self._waits if wait.run_id == run_id]
        running = {activity.step for activity in self._store.batches.activities(run_id)}
        if running != {wait.step for wait in holders}:
            return None  # the usual answer, found without loading the run
        try:
            run = LiveRunState(self._store, run_id)
        except UsageError:  # it was deleted
            return None
        steps = list(run.machine.live_steps())
        if not run.summary.is_live or any(step.phase is Phase.BACKOFF for step in steps):
            return None
        run.scheduler.set_workers(self._store.members.in_scope(run.summary.scope).live_workers())
        ready = {step.requirements for step in steps if step.phase is Phase.READY}
        need = None
        if len(running) < (run.summary.spec.max_concurrent or float("inf")):
            for requirements in ready:
                if (lack := self._lack(run, requirements)) is None:
                    return None
                holders, need = holders + lack.holders, lack.need
        return _Blockage(holders, need) if holders else None

    def _lack(self, run: LiveRunState, requirements: Requirements) -> _Blockage | None:
        """What such a step needs, if waiting steps hold all of it."""
        if name := requirements.pool:
            holders = [wait for wait in self._waits if wait.pool and wait.pool.name == name]
            claims = [*run.graph.pools, *(wait.pool for wait in holders)]
            size = reduce(Pool.within, (pool for pool in claims if pool and pool.name == name)).size
            if size and _count_slots(holders) >= size:
                return _Blockage(holders, f"a place in the pool {name!r}")
        workers = {worker.name: worker for worker in run.scheduler.able_workers(requirements)}
        holders = [wait for wait in self._waits if wait.worker in workers]
        # With no worker at all, the run waits for one to be started, as any run would.
        if workers and _count_slots(holders) >= sum(worker.slots for worker in workers.values()):
            return _Blockage(holders, "a slot")
        return None


def _count_slots(waits: Sequence[Wait]) -> int:
    """A step's threads may wait for several runs."""
    return len({(wait.worker, wait.slot) for wait in waits})


def _pool_of(store: Store, run_id: str, step: str) -> Pool | None:
    graph, node_id = decode_graph(store.values.read(run_id, PLAN_KEY) or b""), template_of(step)
    name = next(graph.options[node.options].pool for node in graph.nodes if node.id == node_id)
    return next((pool for pool in graph.pools if pool.name == name), None)

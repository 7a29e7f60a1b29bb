"""A live run's steps, as its coordinator sees them: the same machine, from the same snapshot."""

from __future__ import annotations

import time

from msgspec import structs

from dagrun.errors import UsageError
from dagrun.model.records import Attempt, StepRecord, StepStatus
from dagrun.pacing import paused_gc
from dagrun.scheduling.layout import Phase, Step
from dagrun.scheduling.messages import OpenBatch, RunSetup
from dagrun.scheduling.scheduler import Scheduler
from dagrun.store import Store

_WAITING: dict[Phase, StepStatus] = {
    Phase.PENDING: "pending",
    Phase.BACKOFF: "pending",
    Phase.READY: "ready",
    Phase.SENT: "queued",
}


class Inspection:
    def __init__(self, store: Store, run_id: str) -> None:
        with paused_gc():
            if (stored := store.runs.load(run_id)) is None:
                raise UsageError(f"run {run_id} was deleted while it was being read.")
            self.head, self.graph = stored.head, stored.graph
            self._stored = dict(stored.snapshot.records)
            self.running: dict[str, OpenBatch] = {}
            self.queued: dict[str, OpenBatch] = {}
            for held in stored.snapshot.batches:
                first, *rest = held.batch.orders[held.done : held.end]
                (self.running if held.claimed_at else self.queued)[first.key] = held
                self.queued.update((order.key, held) for order in rest)
            # The order of ready steps does not matter here, so neither does the run's policy.
            setup = RunSetup(run_id, "fifo", facts=stored.head.spec.facts)
            self.scheduler = Scheduler(str)
            self.scheduler.add_run(stored.graph, setup, stored.snapshot, time.time())
            self.machine = self.scheduler.runs[run_id]

    def records(self) -> dict[str, StepRecord]:
        """A record for every step but the instances of a large map that are not yet open."""
        return self._stored | {step.key: self.record(step) for step in self.machine.live_steps()}

    def record(self, step: Step) -> StepRecord:
        record = step.record or StepRecord("pending")
        if step.phase is Phase.ENDED:
            return record
        if (held := self.running.get(step.key)) and (since := held.claimed_at):
            ready_at = held.batch.orders[held.done].ready_at or since
            attempt = Attempt(None, ready_at, since, None, held.batch.worker, held.slot)
            return structs.replace(record, status="running", attempts=(*record.attempts, attempt))
        return structs.replace(record, status=_WAITING[step.phase])

"""A live run's steps, found by building the coordinator's state machine from the store."""

from __future__ import annotations

import time

from msgspec import structs

from dagrun.errors import UsageError
from dagrun.model.batches import StoredBatch
from dagrun.model.records import Attempt, StepRecord, StepStatus
from dagrun.pacing import paused_gc
from dagrun.scheduling.config import MachineConfig
from dagrun.scheduling.scheduler import Scheduler
from dagrun.scheduling.steps import Phase, StepState
from dagrun.store import Store

_STATUS_BY_PHASE: dict[Phase, StepStatus] = {
    Phase.PENDING: "pending",
    Phase.BACKOFF: "pending",
    Phase.READY: "ready",
    Phase.SENT: "queued",
}


class LiveRunState:
    """One look at a live run. `running` and `queued` give each sent step's batch, by step key."""

    def __init__(self, store: Store, run_id: str) -> None:
        with paused_gc():
            if (stored := store.runs.load(run_id)) is None:
                raise UsageError(f"run {run_id} was deleted while it was being read.")
            self.summary, self.graph = stored.summary, stored.graph
            self._stored_records = dict(stored.snapshot.records)
            self.running: dict[str, StoredBatch] = {}
            self.queued: dict[str, StoredBatch] = {}
            self._indexes: dict[str, int] = {}
            for stored_batch in stored.snapshot.batches:
                for index in stored_batch.unsettled():
                    key = stored_batch.batch.requests[index].key
                    has_started = index in stored_batch.started_at
                    (self.running if has_started else self.queued)[key] = stored_batch
                    self._indexes[key] = index
            # The order of ready steps does not matter here, so neither does the run's policy.
            config = MachineConfig(
                run_id=run_id, policy="fifo", execution=stored.summary.spec.execution
            )
            self.scheduler = Scheduler(str)
            self.scheduler.add_run(stored.graph, config, stored.snapshot, time.time())
            self.machine = self.scheduler.runs[run_id]

    def records(self) -> dict[str, StepRecord]:
        """A record for every step but the instances of a large map that are not yet open."""
        return self._stored_records | {
            step.key: self.record(step) for step in self.machine.live_steps()
        }

    def record(self, step: StepState) -> StepRecord:
        record = step.record or StepRecord("pending")
        if step.phase is Phase.ENDED:
            return record
        if stored_batch := self.running.get(step.key):
            since = stored_batch.started_at[index := self._indexes[step.key]]
            ready_at = stored_batch.batch.requests[index].ready_at or since
            attempt = Attempt(
                outcome=None,
                ready_at=ready_at,
                started_at=since,
                ended_at=None,
                worker=stored_batch.batch.worker,
                slot=stored_batch.slot,
            )
            return structs.replace(record, status="running", attempts=(*record.attempts, attempt))
        return structs.replace(record, status=_STATUS_BY_PHASE[step.phase])

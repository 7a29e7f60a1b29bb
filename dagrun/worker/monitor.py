"""What the supervisor does for one slot: enforce timeouts, stop steps, and commit in its place.

It acts only on a slot that is dead, or whose status is the same on two polls in a row. A slot that
moves faster than that commits and hands back its steps by itself.
"""

from __future__ import annotations

import logging
import os
import signal
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from dagrun.execution.context import StopReason
from dagrun.execution.imports import ImportTime
from dagrun.execution.processes import STOP_SIGNAL, ChildProcesses, LastingProcesses
from dagrun.execution.secrets import scrub
from dagrun.model.batches import Batch, Claim, StepRequest
from dagrun.pacing import REAL_CLOCK, Clock
from dagrun.store import Store
from dagrun.store.batches import StepCommit
from dagrun.worker.announcement import has_announced
from dagrun.worker.capture import LogFile
from dagrun.worker.config import WorkerConfig
from dagrun.worker.process import SlotProcess, final_record
from dagrun.worker.shared.monitor import SharedSlotMonitor
from dagrun.worker.shared.tables import TableReader
from dagrun.worker.status import (
    StatusHeader,
    StatusReader,
    StatusSnapshot,
    WorkerState,
    status_path,
)

log = logging.getLogger("dagrun.worker")

_QUICK_START_SECONDS = 1.0  # half of the time that the coordinator gives a message to be claimed


@dataclass
class _MonitoredBatch:
    """The slot's current batch, and what the monitor has done about it."""

    claim: Claim
    batch: Batch | None = None
    is_rest_released: bool = False
    log_size: int = 0
    stopped: dict[int, StopReason] = field(default_factory=dict)


@dataclass
class _PendingKill:
    """A step was told to stop. Its processes that still run at `kill_at` are killed."""

    header: StatusHeader
    children: ChildProcesses
    kill_at: float


class SlotMonitor:
    def __init__(
        self, process: SlotProcess, config: WorkerConfig, store: Store, clock: Clock = REAL_CLOCK
    ) -> None:
        self.snapshot: StatusSnapshot | None = None  # None while the slot is idle or moving fast
        self.shared: SharedSlotMonitor | None = None  # once the slot has served an inbox
        self._process = process
        self._config = config
        self._store = store
        self._clock = clock
        self._made_at, self._is_ready = clock.monotonic(), False
        self._status: StatusReader | None = None
        self._log: LogFile | None = None
        self._header: StatusHeader | None = None
        self._monitored: _MonitoredBatch | None = None
        self._pending_kills: list[_PendingKill] = []

    @property
    def is_dead(self) -> bool:
        return self._process.exitcode is not None

    @property
    def is_importing(self) -> bool:
        """Whether the slot is new, and slow enough to start for the coordinator to be told."""
        self._is_ready = self._is_ready or has_announced(self._config.folder, self._process.pid)
        return not self._is_ready and self._clock.monotonic() > self._made_at + _QUICK_START_SECONDS

    def tokens(self) -> list[str]:
        """The batches that keep the slot busy for more than a moment."""
        if self.snapshot:
            return [self.snapshot.claim.token]
        return self.shared.tokens() if self.shared else []

    def poll(self) -> None:
        """Read the slot's status and enforce timeouts. This works while the store is down."""
        if (status := self._status or self._open_status()) is None:
            return
        previous, header = self._header, status.header()
        self._header = header
        if header is None or not (header == previous or self.is_dead):
            self.snapshot = None
        elif self.snapshot is None or self.snapshot.header != header:
            self.snapshot = status.snapshot(header)
        if snapshot := self.snapshot:
            if self._monitored is None or self._monitored.claim != snapshot.claim:
                self._monitored = _MonitoredBatch(snapshot.claim)
            now = self._clock.monotonic()
            if 0 < snapshot.header.deadline < now - status.import_time().excused(now):
                self._stop_step("timeout")
        if header is None and (shared := self.shared or self._open_shared()):
            shared.poll()
        if self._log:
            self._log.limit_size()
        while self._pending_kills and self._pending_kills[0].kill_at < self._clock.monotonic():
            self._kill(self._pending_kills.pop(0))

    def tell(self, state: WorkerState) -> None:
        if self._status:
            self._status.set_worker_state(state)

    def release_rest_of_batch(self) -> None:
        """Past the window, commit the steps before the slow one, and hand back those after it."""
        snapshot, monitored = self.snapshot, self._monitored
        if (
            not (snapshot and monitored)
            or monitored.is_rest_released
            or self._clock.monotonic() <= snapshot.window_end
        ):
            return
        # Read the status again after the clock: a slot that is still at this step, with the window
        # over, will start no other.
        if self._is_still_at(snapshot.header) and (batch := self._batch()):
            if len(batch.requests) > 1:
                self._commit(snapshot, batch, snapshot.commits)
            monitored.is_rest_released = True

    def apply_stop_request(self, stop: list[str] | str) -> None:
        """Let no further step start. Stop the running one if `stop` names it, or is "stale"."""
        if (snapshot := self.snapshot) is None or self._status is None or self._monitored is None:
            return
        index = snapshot.header.step_index
        if not self._is_still_at(snapshot.header):  # a batch that has just ended is "stale" too
            return
        if stop == "stale" or ((batch := self._batch()) and batch.requests[index].key in stop):
            self._stop_step("cancelled")
        elif index not in self._monitored.stopped:
            self._status.request_stop(snapshot.claim.token)

    def publish_log(self) -> None:
        """Store a slow step's log so far, so that it can be read while the step runs."""
        snapshot, monitored = self.snapshot, self._monitored
        if not (snapshot and monitored and self._log and snapshot.header.deadline):
            return
        if snapshot.commits and not monitored.is_rest_released:  # the cursor is not yet at the step
            return
        if (size := self._log.size()) != monitored.log_size and (batch := self._batch()):
            index, text = snapshot.header.step_index, self._log.whole_lines()
            if text and self._is_still_at(snapshot.header):
                logs = {index: self._redacted(text, batch.requests[index])}
                self._store.batches.commit(snapshot.claim, batch, index, live_logs=logs)
            monitored.log_size = size

    def handle_dead_slot(self) -> list[Claim]:
        """Commit a dead slot's journal, record the running step's end, and hand back the rest.

        Return the claims that it held as a shared slot.
        """
        claims = []
        self.poll()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        while self._pending_kills:
            self._kill(self._pending_kills.pop())
        if (snapshot := self.snapshot) and (batch := self._batch()):
            commits, index = snapshot.commits, snapshot.header.step_index
            if not (commits and commits[-1].index == index):
                commits = [*commits, self._final_commit(snapshot, batch.requests[index])]
            self._commit(snapshot, batch, commits)
        elif self.shared and self.shared.table.inbox and self._log:
            claims = self.shared.handle_dead_slot(self._log.peek())
        elif self._log and (printed := self._log.peek().strip()):
            log.info("printed by a slot as it ended: %s", printed)
        if self.shared:
            self.shared.table.close()
        if self._status and self._log:
            self._status.close()
            self._log.close()
            for path in Path(self._config.folder).glob(f"{self._process.pid}.*"):
                path.unlink(missing_ok=True)
        return claims

    def _open_status(self) -> StatusReader | None:
        # The pool makes a process before it starts it, so there may be no pid or file yet.
        if (pid := self._process.pid) and (path := status_path(self._config.folder, pid)).exists():
            self._status, self._log = StatusReader(path), LogFile(self._config.folder, pid)
        return self._status

    def _open_shared(self) -> SharedSlotMonitor | None:
        if table := TableReader.open(self._config.folder, self._process.pid):
            self.shared = SharedSlotMonitor(
                self._process, table, self._config, self._store, self._clock, self._import_seconds
            )
        return self.shared

    def _import_seconds(self) -> float:
        """For how long the import that is going on is excused."""
        assert self._status
        return ImportTime(since=self._status.import_time().since).excused(self._clock.monotonic())

    def _batch(self) -> Batch | None:
        """The batch, once the slot's claim has gone through."""
        if (monitored := self._monitored) and monitored.batch is None:
            stored_batch = self._store.batches.read(monitored.claim.run_id, monitored.claim.token)
            monitored.batch = (
                stored_batch.batch
                if stored_batch and stored_batch.claim == monitored.claim
                else None
            )
        return monitored.batch if monitored else None

    def _commit(self, snapshot: StatusSnapshot, batch: Batch, commits: list[StepCommit]) -> None:
        """Commit under the slot's claim, and hand back the steps after the one that it is at."""
        index = snapshot.header.step_index
        first = commits[0].index if commits else index
        self._store.batches.commit(snapshot.claim, batch, first, commits, end=index + 1)

    def _is_still_at(self, header: StatusHeader) -> bool:
        return self._status is not None and self._status.header() == header

    def _stop_step(self, reason: StopReason) -> None:
        """Signal the running step and its subprocesses, and schedule a kill after the grace."""
        assert self.snapshot and self._monitored and self._status
        header = self.snapshot.header
        if header.step_index in self._monitored.stopped or not header.deadline or self.is_dead:
            return
        if not self._is_still_at(header):  # it has ended, which is why its batch is gone
            return
        lasting = LastingProcesses.of_slot(self._config.folder, self._process.pid)
        children = ChildProcesses(self._process.pid, header.started_at, lasting)
        children.identify()
        if self._is_still_at(header):
            self._monitored.stopped[header.step_index] = reason
            self._status.request_stop(self.snapshot.claim.token, header.step_index, reason)
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, STOP_SIGNAL)
            children.terminate()
            kill_at = self._clock.monotonic() + self._config.settings.grace
            self._pending_kills.append(
                _PendingKill(header=header, children=children, kill_at=kill_at)
            )

    def _kill(self, kill: _PendingKill) -> None:
        is_still_running = self._is_still_at(kill.header) and not self.is_dead
        kill.children.kill(also_new=is_still_running)
        if is_still_running:
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, signal.SIGKILL)

    def _final_commit(self, snapshot: StatusSnapshot, request: StepRequest) -> StepCommit:
        """The commit for the step in which the slot died, or was killed."""
        assert self._monitored and self._log
        index, started_at = snapshot.header.step_index, snapshot.header.started_at
        reason = self._monitored.stopped.get(index)
        record = final_record(self._process, self._config, request, started_at, reason, self._clock)
        return StepCommit(index=index, record=record, log=self._redacted(self._log.peek(), request))

    def _redacted(self, text: str, request: StepRequest) -> str:
        return scrub(text, request.work, self._config.settings.passwords)

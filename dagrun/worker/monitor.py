"""The supervisor's eye on one slot. It acts only on a slot that has stood still for a moment."""

from __future__ import annotations

import os
import signal
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from msgspec import msgpack

from dagrun.execution import failures
from dagrun.execution.commands import signal_name
from dagrun.execution.context import StopReason
from dagrun.execution.processes import ChildProcesses
from dagrun.execution.secrets import scrub
from dagrun.model.batches import Batch, Claim, StepRequest
from dagrun.model.graph import owner_of
from dagrun.model.records import Attempt, Failure
from dagrun.store import Store
from dagrun.store.batches import StepCommit
from dagrun.worker.capture import LogFile
from dagrun.worker.config import WorkerConfig
from dagrun.worker.slot import STOP_SIGNAL
from dagrun.worker.status import StatusHeader, StatusReader, StatusSnapshot, status_path


@dataclass
class _WatchedBatch:
    """What is known about a batch that has drawn attention."""

    claim: Claim
    batch: Batch | None = None
    is_rest_released: bool = False
    log_size: int = 0
    stopped: dict[int, StopReason] = field(default_factory=dict)


@dataclass
class _PendingKill:
    """A step was told to stop. What is left of it at `kill_at` is killed."""

    header: StatusHeader
    children: ChildProcesses
    kill_at: float


class SlotMonitor:
    def __init__(self, process: Any, config: WorkerConfig, store: Store) -> None:
        self.snapshot: StatusSnapshot | None = None
        self._process = process
        self._config = config
        self._store = store
        self._status: StatusReader | None = None
        self._log: LogFile | None = None
        self._header: StatusHeader | None = None
        self._watched: _WatchedBatch | None = None
        self._pending_kills: list[_PendingKill] = []

    @property
    def is_dead(self) -> bool:
        return self._process.exitcode is not None

    def look(self) -> None:
        """Read the board, and enforce the time limits. This needs no store."""
        if (status := self._status or self._find_status()) is None:
            return
        earlier, header = self._header, status.header()
        self._header = header
        if header is None or not (header == earlier or self.is_dead):
            self.snapshot = None
        elif self.snapshot is None or self.snapshot.header != header:
            self.snapshot = status.snapshot(header)
        if snapshot := self.snapshot:
            if self._watched is None or self._watched.claim != snapshot.claim:
                self._watched = _WatchedBatch(snapshot.claim)
            if 0 < snapshot.header.deadline < time.monotonic():
                self._stop_step("timeout")
        if self._log:
            self._log.limit_size()
        while self._pending_kills and self._pending_kills[0].kill_at < time.monotonic():
            self._kill(self._pending_kills.pop(0))

    def release_rest_of_batch(self) -> None:
        """Past the window, commit the steps before the slow one, and hand back those after it."""
        snapshot, watched = self.snapshot, self._watched
        if (
            not (snapshot and watched)
            or watched.is_rest_released
            or time.monotonic() <= snapshot.window_end
        ):
            return
        # The board is read again, now that the window is known to be over.
        if self._is_still_at(snapshot.header) and (batch := self._batch()):
            if len(batch.requests) > 1:
                self._commit(snapshot, batch, snapshot.commits)
            watched.is_rest_released = True

    def apply_stop_request(self, stop: list[str] | str) -> None:
        """Wind the batch down, and stop the running step if it is named or its claim is stale."""
        if (snapshot := self.snapshot) is None or self._status is None or self._watched is None:
            return
        index = snapshot.header.step_index
        if stop == "stale" or ((batch := self._batch()) and batch.requests[index].key in stop):
            self._stop_step("cancelled")
        elif index not in self._watched.stopped:
            self._status.request_stop(snapshot.claim.token)

    def publish_log(self) -> None:
        snapshot, watched = self.snapshot, self._watched
        if not (
            snapshot
            and watched
            and watched.is_rest_released
            and self._log
            and snapshot.header.deadline
        ):
            return
        if (size := self._log.size()) != watched.log_size and (batch := self._batch()):
            index, text = snapshot.header.step_index, self._log.whole_lines()
            if text and self._is_still_at(snapshot.header):
                logs = {index: self._redacted(text, batch.requests[index])}
                self._store.batches.commit(snapshot.claim, batch, index, live_logs=logs)
            watched.log_size = size

    def handle_dead_slot(self) -> None:
        """Account for a dead slot's batch: only the step that was running is charged."""
        self.look()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        while self._pending_kills:
            self._kill(self._pending_kills.pop())
        if (snapshot := self.snapshot) and (batch := self._batch()):
            commits, index = snapshot.commits, snapshot.header.step_index
            if not (commits and commits[-1].index == index):
                commits = [*commits, self._final_commit(snapshot, batch.requests[index])]
            self._commit(snapshot, batch, commits)
        if self._status and self._log:
            self._status.close()
            self._log.close()
            self._log.path.unlink(missing_ok=True)
            status_path(self._config.folder, self._process.pid).unlink(missing_ok=True)

    def _find_status(self) -> StatusReader | None:
        if (pid := self._process.pid) and (path := status_path(self._config.folder, pid)).exists():
            self._status, self._log = StatusReader(path), LogFile(self._config.folder, pid)
        return self._status

    def _batch(self) -> Batch | None:
        """The batch, once the slot's claim has gone through."""
        if (watched := self._watched) and watched.batch is None:
            stored_batch = self._store.batches.read(watched.claim.run_id, watched.claim.token)
            watched.batch = (
                stored_batch.batch if stored_batch and stored_batch.claim == watched.claim else None
            )
        return watched.batch if watched else None

    def _commit(self, snapshot: StatusSnapshot, batch: Batch, commits: list[StepCommit]) -> None:
        index = snapshot.header.step_index
        first = commits[0].index if commits else index
        self._store.batches.commit(snapshot.claim, batch, first, commits, end=index + 1)

    def _is_still_at(self, header: StatusHeader) -> bool:
        return self._status is not None and self._status.header() == header

    def _stop_step(self, reason: StopReason) -> None:
        assert self.snapshot and self._watched and self._status
        header = self.snapshot.header
        if header.step_index in self._watched.stopped or not header.deadline or self.is_dead:
            return
        children = ChildProcesses(self._process.pid, header.started_at)
        children.identify()
        if self._is_still_at(header):
            self._watched.stopped[header.step_index] = reason
            self._status.request_stop(self.snapshot.claim.token, header.step_index, reason)
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, STOP_SIGNAL)
            children.terminate()
            kill_at = time.monotonic() + self._config.settings.grace
            self._pending_kills.append(_PendingKill(header, children, kill_at))

    def _kill(self, kill: _PendingKill) -> None:
        is_stubborn = self._is_still_at(kill.header) and not self.is_dead
        kill.children.kill(also_new=is_stubborn)
        if is_stubborn:
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, signal.SIGKILL)

    def _final_commit(self, snapshot: StatusSnapshot, request: StepRequest) -> StepCommit:
        assert self._watched and self._log
        index, started_at = snapshot.header.step_index, snapshot.header.started_at
        slot = getattr(self._process, "index", 0) or 0
        execution = (
            request.ready_at or started_at,
            started_at,
            time.time(),
            self._config.name,
            slot,
        )
        match self._watched.stopped.get(index):
            case "cancelled":
                attempt = Attempt("cancelled", *execution)
            case "timeout":
                attempt = Attempt("failed", *execution, failures.timed_out(request))
            case _:
                error = Failure(
                    owner_of(request.key), "ProcessDied", _death(self._process.exitcode)
                )
                attempt = Attempt("lost", *execution, error)
        text = self._redacted(self._log.peek(), request)
        return StepCommit(index, msgpack.encode(request.ended(attempt)), log=text)

    def _redacted(self, text: str, request: StepRequest) -> str:
        return scrub(text, request.work, self._config.settings.passwords)


def _death(status: int) -> str:
    if status < 0:
        return f"its process was killed by {signal_name(-status)}."
    return f"its process exited with status {status}."

"""What the supervisor does for a shared slot: kill it if it freezes, and settle for it if it dies.

A live slot stops its own steps. It cannot while some step holds the GIL, and then its pulse stops.
"""

from __future__ import annotations

import logging
import os
import re
import signal
from collections.abc import Callable
from contextlib import suppress

from dagrun.execution.context import StopReason
from dagrun.execution.secrets import SlotSecrets
from dagrun.model.batches import Claim, StoredBatch
from dagrun.pacing import Clock, Interval
from dagrun.store import Store
from dagrun.store.batches import StepCommit
from dagrun.store.inboxes import Settlement
from dagrun.worker.config import WorkerConfig
from dagrun.worker.process import SlotProcess, final_record
from dagrun.worker.shared.tables import RunningStepRow, TableReader, crash_report_path

log = logging.getLogger("dagrun.worker")

_StepId = tuple[str, int]  # the token, and the index in that batch

_FROZEN_SECONDS = 0.5
_UNEXPLAINED = "a slot has died with %d steps in it. They run again in smaller groups.%s"
_CRASHED_THREAD = re.compile(r"^Current thread 0x([0-9a-f]+).*\n(?: .*\n)*", re.MULTILINE)


class SharedSlotMonitor:
    """`import_seconds` says for how long the slot's present import is excused."""

    def __init__(
        self,
        process: SlotProcess,
        table: TableReader,
        config: WorkerConfig,
        store: Store,
        clock: Clock,
        import_seconds: Callable[[], float],
    ) -> None:
        self.table = table
        self._process = process
        self._config = config
        self._store = store
        self._clock = clock
        self._import_seconds = import_seconds
        self._deadline_checks = Interval(_FROZEN_SECONDS, clock)
        self._cancelled_at: dict[_StepId, float] = {}  # while the slot was frozen
        self._killed_for: StopReason | None = None

    def tokens(self) -> list[str]:
        return [claim.token for claim in self.table.claims()] if self.table.inbox else []

    def poll(self) -> None:
        """Kill a frozen slot that has a step overdue. This works while the store is down."""
        if self._killed_for:
            return
        if not self._is_frozen():
            self._cancelled_at.clear()
        elif self._deadline_checks.is_due():
            due = self._clock.monotonic() - self._config.settings.grace
            deadline = min((step.deadline for step in self.table.steps()), default=due)
            if min(self._cancelled_at.values(), default=due) < due:
                self._kill("cancelled")
            elif max(deadline + self._import_seconds(), self.table.pulse) < due:
                self._kill("timeout")

    def check_stops(self) -> None:
        """Hear of cancels in a frozen slot's place."""
        if not self._is_frozen():
            return
        claims = self.table.claims()
        stops = dict(zip(claims, self._store.batches.stops(claims), strict=True))
        running = [_id(step) for step in self.table.steps()]
        for claim, stop in stops.items():
            if stop == "stale":
                cancelled = [id for id in running if id[0] == claim.token]
            elif stop and (stored := self._store.batches.read(claim.run_id, claim.token)):
                requests = enumerate(stored.batch.requests)
                cancelled = [(claim.token, at) for at, request in requests if request.key in stop]
            else:
                continue
            for id in set(cancelled).intersection(running):
                self._cancelled_at.setdefault(id, self._clock.monotonic())

    def handle_dead_slot(self, printed: str) -> list[Claim]:
        """Record the end of each step that was stopped or has crashed, and hand back the others.

        Return the claims that the slot held.
        """
        self._store.inboxes.announce_closed(self.table.inbox)
        batches = self._claimed_batches()
        secrets = SlotSecrets(self._config.settings.passwords)
        secrets.add(request.work for each in batches.values() for request in each.batch.requests)
        running = {_id(step): step for step in self.table.steps()}
        crashed_thread, crash = self._crash()
        ended = self._ended(running, crashed_thread)
        was_meant = self.table.was_killed or self._killed_for == "cancelled"
        is_explained = was_meant or None in ended.values() or len(running) == 1
        settlements = []
        for claim, stored in batches.items():
            commits, suspects, others = [], list[int](), list[int]()
            for index in stored.unsettled():
                if (id := (claim.token, index)) in ended:
                    step, request = running[id], stored.batch.requests[index]
                    record = final_record(
                        self._process,
                        self._config,
                        request,
                        step.started_at,
                        ended[id],
                        self._clock,
                    )
                    # A slot that kills itself has first stored its steps' whole logs.
                    text = "" if self.table.was_killed else step.log_tail
                    text += "" if ended[id] else printed + crash
                    commits.append(StepCommit(index, record, log=secrets.mask(text)))
                elif not is_explained and (id in running or not running):
                    suspects.append(index)
                else:
                    others.append(index)
            settlements += [
                Settlement(claim, stored.batch, commits, others),
                Settlement(claim, stored.batch, handed_back=suspects, is_lost=True),
            ]
        self._store.inboxes.settle(settlements)
        self._store.inboxes.leave(self.table.inbox)
        if running and not is_explained:
            last_words = secrets.mask(f"\n{printed}{crash}").rstrip()
            log.warning(_UNEXPLAINED, len(running), last_words)
        return list(batches)

    def _ended(
        self, running: dict[_StepId, RunningStepRow], crashed_thread: int | None
    ) -> dict[_StepId, StopReason | None]:
        """The steps whose attempts end with the slot, and why. None is for the one that crashed."""
        ended: dict[_StepId, StopReason | None] = {}
        for id, step in running.items():
            if reason := step.stop_reason or ("cancelled" if id in self._cancelled_at else None):
                ended[id] = reason
            elif step.thread == crashed_thread or (len(running) == 1 and not self.table.was_killed):
                ended[id] = self._killed_for
        return ended

    def _claimed_batches(self) -> dict[Claim, StoredBatch]:
        found = ((c, self._store.batches.read(c.run_id, c.token)) for c in self.table.claims())
        return {claim: stored for claim, stored in found if stored and stored.claim == claim}

    def _crash(self) -> tuple[int | None, str]:
        """The thread that has met a fatal signal, and its stack."""
        path = crash_report_path(self._config.folder, self._process.pid)
        report = path.read_text(errors="replace")
        if found := _CRASHED_THREAD.search(report):
            return int(found[1], 16), f"{report.splitlines()[0]}\n{found[0]}"
        return None, ""

    def _is_frozen(self) -> bool:
        is_silent = self._clock.monotonic() > self.table.pulse + _FROZEN_SECONDS
        return is_silent and bool(self.table.inbox) and self._process.exitcode is None

    def _kill(self, reason: StopReason) -> None:
        self._killed_for = reason
        with suppress(ProcessLookupError):
            os.kill(self._process.pid, signal.SIGKILL)


def _id(step: RunningStepRow) -> _StepId:
    return step.token, step.step_index

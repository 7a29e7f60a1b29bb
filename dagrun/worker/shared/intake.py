"""Take batches from the inbox, claim them, load their code, and hand their steps to the lanes."""

from __future__ import annotations

import logging
import os
import signal
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from weakref import WeakValueDictionary

from dagrun.errors import Unreachable
from dagrun.execution.commands import is_sigchld_taken
from dagrun.execution.secrets import SlotSecrets
from dagrun.model.batches import Batch, Claim
from dagrun.pacing import Interval
from dagrun.store.link import retrying
from dagrun.worker.cache import RunGeneration
from dagrun.worker.capture import whole_lines
from dagrun.worker.code import BatchCode
from dagrun.worker.inputs import Inputs
from dagrun.worker.shared.events import TaskEvents
from dagrun.worker.shared.lanes import Lanes
from dagrun.worker.shared.launcher import Launcher
from dagrun.worker.shared.main_thread import MainThread
from dagrun.worker.shared.parts import SlotParts
from dagrun.worker.shared.settler import Settler
from dagrun.worker.shared.steps import SharedBatch, SharedStep
from dagrun.worker.shared.watchdog import Watchdog

log = logging.getLogger("dagrun.worker")

_TAKE_SECONDS = 0.1
_IDLE_SECONDS = 1.0
_STRAY_OUTPUT_SECONDS = 0.5
_LONGEST_LINE = 10_000


@dataclass(kw_only=True)
class Intake:
    """It works in a thread of its own, and stops the main thread once all is settled."""

    parts: SlotParts
    inbox: str
    main: MainThread
    lanes: Lanes
    watchdog: Watchdog
    settler: Settler
    launcher: Launcher
    events: TaskEvents
    secrets: SlotSecrets

    def __post_init__(self) -> None:
        self.opening_batch: SharedBatch | None = None
        self._code = WeakValueDictionary[RunGeneration | None, BatchCode]()
        self._is_clean = True
        self._busy_at = time.monotonic()
        self._has_settled = threading.Event()
        self._stray_output = Interval(_STRAY_OUTPUT_SECONDS)
        self._unfinished_line = ""

    def run(self, run_id: str, token: str) -> None:
        inboxes, is_closed = self.parts.store.inboxes, False
        self.opening_batch = next(iter(self._accept([(run_id, token)])), None)
        while not (is_closed or self.settler.is_closed or self._has_idled()):
            batches, is_closed = retrying(partial(inboxes.take, self.inbox, _TAKE_SECONDS))
            self._tidy()
            self._accept(batches)
        if not is_closed:
            retrying(partial(inboxes.announce_closed, self.inbox))
        while self.settler.batches:
            self._has_settled.wait(_TAKE_SECONDS)
            self._has_settled.clear()
            self._tidy()
        self._tidy()
        with suppress(Unreachable):  # its keys expire
            inboxes.leave(self.inbox)
        self.main.stop()

    def release(self, batch: SharedBatch) -> None:
        """Call this, from any thread, once a batch is settled."""
        self.parts.table.remove_claim(batch.row)
        self.events.ended(batch.batch, batch.failed_attempt)
        self._busy_at = time.monotonic()
        self._has_settled.set()

    def _has_idled(self) -> bool:
        return not self.settler.batches and time.monotonic() > self._busy_at + _IDLE_SECONDS

    def _tidy(self) -> None:
        """Undo the steps' changes if none is left, and pass on the output that none has owned."""
        if not (self._is_clean or self.settler.batches):
            self._is_clean = True
            self._pass_on(self.main.call(self.parts.clean_up))
        elif self._stray_output.is_due():
            self._pass_on(self.parts.take_output())

    def _pass_on(self, printed: str | None) -> None:
        """While steps run, a line waits for its end. Half a secret would escape masking."""
        text = self._unfinished_line + (printed or "")
        lines = whole_lines(text)
        if self._is_clean or len(text) - len(lines) > _LONGEST_LINE:
            lines = text
        self._unfinished_line = text[len(lines) :]
        if lines:
            log.info("printed in a shared slot: %s", lines.rstrip())

    def _accept(self, entries: Sequence[tuple[str, str]]) -> list[SharedBatch]:
        accepted = self._claim(entries) if entries else []
        for batch in accepted:
            self._is_clean = False
            if self.parts.worker_state().sends_events:
                self.events.started(batch.batch)
            self.settler.batches.add(batch)
            self.secrets.add(request.work for request in batch.batch.requests)
            batch.inputs.prefetch()
            self._load(batch)
            self._keep_exit_statuses()
            if self.settler.is_closed:
                self.lanes.close([batch])
            batch.window_end = time.monotonic() + batch.batch.window
            admitted, refused = self.lanes.add(batch.steps())
            self.settler.hand_back(refused)
            self.launcher.start(admitted)
        return accepted

    def _claim(self, entries: Sequence[tuple[str, str]]) -> list[SharedBatch]:
        parts, claimed = self.parts, []
        claims = [Claim(run_id, token, os.urandom(8).hex()) for run_id, token in entries]
        rows = [parts.table.add_claim(claim) for claim in claims]
        batches = retrying(lambda: parts.store.batches.claim_all(claims, parts.executor.slot))
        for claim, row, batch in zip(claims, rows, batches, strict=True):
            if batch is None:
                parts.table.remove_claim(row)
            else:
                inputs = Inputs(batch, parts.store.values, parts.cache)
                claimed.append(SharedBatch(claim, row, batch, inputs, self._code_for(batch)))
        return claimed

    def _code_for(self, batch: Batch) -> BatchCode:
        execution = batch.execution
        owner = RunGeneration(batch.run_id, execution.generation) if execution.shipped else None
        return self._code.setdefault(owner, BatchCode(self.parts.code, batch))

    def _load(self, batch: SharedBatch) -> None:
        for index, request in enumerate(batch.batch.requests):
            if batch.needs_loading(request) and not self.settler.is_closed:
                self.main.call(partial(self._load_for, SharedStep(batch, index)))
                if self.parts.must_retire():
                    self.settler.close_all()

    def _keep_exit_statuses(self) -> None:
        """A command's own thread cannot do this. It lasts until the slot is next idle."""
        if is_sigchld_taken() and any(each.has_commands for each in self.settler.batches.copy()):
            self.main.call(partial(signal.signal, signal.SIGCHLD, signal.SIG_DFL))

    def _load_for(self, stand_in: SharedStep) -> None:
        """The first step that needs some code stands for its import, which may hang or crash."""
        self.watchdog.add(stand_in)
        stand_in.batch.load(stand_in.request)
        self.watchdog.remove(stand_in)

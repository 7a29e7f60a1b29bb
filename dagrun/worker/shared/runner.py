"""Serve an inbox: start the parts of a shared slot, and stop them once it is idle again."""

from __future__ import annotations

import asyncio
import faulthandler
import logging
import os
import resource
import signal
from contextlib import ExitStack, suppress
from functools import partial
from typing import Literal

from dagrun.execution.context import RunningAttempt
from dagrun.execution.processes import PopenWatch
from dagrun.execution.secrets import SlotSecrets
from dagrun.model.records import Attempt
from dagrun.worker.shared.blocking import stack_of
from dagrun.worker.shared.events import TaskEvents
from dagrun.worker.shared.intake import Intake
from dagrun.worker.shared.lanes import Lanes
from dagrun.worker.shared.launcher import Launcher
from dagrun.worker.shared.main_thread import MainThread
from dagrun.worker.shared.parts import SlotParts
from dagrun.worker.shared.settler import Settler
from dagrun.worker.shared.steps import SharedBatch, SharedStep
from dagrun.worker.shared.threads import start_thread
from dagrun.worker.shared.watchdog import Watchdog

log = logging.getLogger("dagrun.worker")

_FLUSH_SECONDS = 1.0
_OPEN_FILES = 65_536


class SharedSlotRunner:
    """Serves one inbox, from the Celery message that opens it until the slot is idle again."""

    def __init__(
        self, parts: SlotParts, inbox: str, loop: asyncio.AbstractEventLoop, events: TaskEvents
    ) -> None:
        self.secrets = SlotSecrets(parts.executor.passwords)
        self._parts, self._inbox = parts, inbox
        self._main = main = MainThread(loop)
        lanes, grace = Lanes(), parts.store.settings.grace
        self._watchdog = Watchdog(
            main, parts.table, parts.code.imports, grace, self._tick, self._die
        )
        self._settler = Settler(parts, lanes, self._watchdog, self.secrets, self._on_settled)
        self._launcher = Launcher(parts, main, lanes, self._watchdog, self._settler)
        self._intake = Intake(
            parts=parts,
            inbox=inbox,
            main=main,
            lanes=lanes,
            watchdog=self._watchdog,
            settler=self._settler,
            launcher=self._launcher,
            events=events,
            secrets=self.secrets,
        )

    def serve(self, run_id: str, token: str) -> Attempt | Literal["unclaimed"] | None:
        """Return how the opening batch went, as `SlotRunner.run_batch` does."""
        _allow_open_files()
        self._parts.table.set_inbox(self._inbox)
        with ExitStack() as stack:
            stack.enter_context(PopenWatch(self._launcher.note_process))
            if not faulthandler.is_enabled():  # else the user's code has a use for it
                faulthandler.enable(self._parts.crash_report)
                stack.callback(faulthandler.disable)
            for service in (self._settler, self._watchdog):
                service.start()
                stack.callback(service.stop)
            start_thread("intake", partial(self._intake.run, run_id, token))
            self._main.serve()
        self._launcher.close()
        self._parts.table.set_inbox("")
        return batch.failed_attempt if (batch := self._intake.opening_batch) else "unclaimed"

    def interrupt_blocking_step(self) -> None:
        """Call this from the stop signal's handler, which has the context of what it interrupts."""
        if (attempt := RunningAttempt.here.get()) and attempt._stop and attempt._async_call:
            attempt._interrupt(attempt._stop)

    def _on_settled(self, batch: SharedBatch) -> None:
        self._intake.release(batch)

    def _tick(self, now: float) -> None:
        if self._parts.worker_state().is_draining or self._parts.must_retire():
            self._settler.close_all()
        self._settler.close(
            [each for each in self._settler.batches.copy() if now > each.window_end]
        )

    def _die(self, step: SharedStep) -> None:
        """End the process, to end a step. The supervisor records that, and hands back the rest."""
        self._settler.close_all()
        where = f" It is at\n{stack}" if (stack := stack_of(step.thread)) else ""
        text = f"this step has not stopped within the grace time, so its slot is killed.{where}"
        step.warn(text)
        log.warning("%s", text.rstrip(), extra=step.log_fields)
        self._settler.flush(_FLUSH_SECONDS)
        self._parts.table.mark_killed()
        os.kill(os.getpid(), signal.SIGKILL)


def _allow_open_files() -> None:
    """The usual soft limit of 1,024 is too low for a few hundred steps' sockets and pipes."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):  # macOS may allow fewer than its hard limit says
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))

"""A slot: the process that imports the user's code, and runs one batch at a time, or is shared."""

from __future__ import annotations

import logging
import os
import signal
from collections.abc import Callable
from functools import cache, cached_property, partial
from types import FrameType
from typing import TYPE_CHECKING, ClassVar, Literal

from billiard.process import current_process
from celery.signals import worker_process_shutdown
from msgspec import structs

from dagrun import telemetry
from dagrun.errors import DagrunError
from dagrun.execution import event_loop
from dagrun.execution.baseline import Baseline
from dagrun.execution.enclosing import EnclosingSlot
from dagrun.execution.executor import StepExecutor
from dagrun.execution.imports import ImportWatch
from dagrun.execution.processes import STOP_SIGNAL
from dagrun.model.records import Attempt
from dagrun.store import Store
from dagrun.store.link import retrying
from dagrun.tasks.registry import TaskRegistry
from dagrun.worker.announcement import Announcement, announce
from dagrun.worker.capture import LogFile
from dagrun.worker.config import WorkerConfig
from dagrun.worker.retirement import SlotUsage
from dagrun.worker.runner import SlotRunner
from dagrun.worker.shared.events import TaskEvents
from dagrun.worker.shared.tables import TableWriter, crash_report_path
from dagrun.worker.status import StatusWriter, status_path
from dagrun.worker.streams import Streams

if TYPE_CHECKING:  # most slots are never shared, and should start without its imports
    from dagrun.worker.shared.parts import SlotParts
    from dagrun.worker.shared.runner import SharedSlotRunner

log = logging.getLogger("dagrun.worker")


class Slot:
    current: ClassVar[Slot]

    def __init__(self, config: WorkerConfig) -> None:
        # In a process group of its own, its subprocesses can be found, and a Ctrl-C in the
        # worker's terminal does not reach it.
        os.setpgid(0, 0)
        signal.signal(STOP_SIGNAL, self._on_stop_signal)
        self._config = config
        self._shared: SharedSlotRunner | None = None
        self._usage = SlotUsage(config.slot_limits)
        self._streams = Streams(LogFile(config.folder, os.getpid()), self._redact)
        self._identity = EnclosingSlot(config.name, _slot_number(), os.getpid(), config.include)
        self._identity.publish()
        self._baseline = Baseline()
        status = StatusWriter(status_path(config.folder, os.getpid()))
        self._imports = ImportWatch(self._baseline, status.set_import_time)
        os.register_at_fork(after_in_child=self._imports.stop)  # a task's fork shares the status
        store = Store(config.settings)
        self._runner = SlotRunner(
            store=store,
            executor=_executor(config, store),
            # A failure is not cached, so each step tries again, and fails with its cause.
            registry=cache(partial(TaskRegistry.including, config.include)),
            status=status,
            imports=self._imports,
            after_step=self._clean_up,
            usage=self._usage,
        )

    @property
    def must_retire(self) -> bool:
        """Whether only a new process can run steps rightly."""
        is_unsound = self._runner.code.has_stale_imports or self._imports.was_interrupted
        return is_unsound or self._usage.is_spent

    def import_modules(self, then: Callable[[], object]) -> None:
        """Import the worker's modules and call `then`, as part of the baseline, and announce it."""
        try:
            registry = self._imports.as_import(self._runner.code.registry)
            self._imports.as_import(then)
            names = registry.names(with_extensions=not self._config.is_embedded)
            announcement = Announcement(frozenset(names), registry.options())
        except DagrunError as error:
            announcement = Announcement(error=str(error))
        self._imports.start()
        if printed := self._clean_up():
            log.info("printed on import: %s", printed.rstrip())
        announce(self._config.folder, os.getpid(), announcement)

    def run_batch(self, run_id: str, token: str) -> Attempt | Literal["unclaimed"] | None:
        return self._runner.run_batch(run_id, token)

    def serve_inbox(
        self, run_id: str, token: str, inbox: str, events: TaskEvents
    ) -> Attempt | Literal["unclaimed"] | None:
        """Be a shared slot until the inbox is closed. Return how its opening batch went."""
        from dagrun.worker.shared.runner import SharedSlotRunner

        nonce = os.urandom(8).hex()
        if not retrying(lambda: self._runner.store.inboxes.open(inbox, nonce)):
            return "unclaimed"
        self._imports.reset_time()
        self._baseline.adopt(structs.replace(self._identity, is_shared=True).publish)
        callers_loop = event_loop.enter_step()
        try:
            with event_loop.get().reserved() as loop:
                self._shared = SharedSlotRunner(self._parts, inbox, loop, events)
                return self._shared.serve(run_id, token)
        finally:
            self._shared = None
            event_loop.leave_step(callers_loop)
            self._baseline.adopt(self._identity.publish)

    @cached_property
    def _parts(self) -> SlotParts:
        from dagrun.worker.shared.parts import SlotParts

        runner, folder, pid = self._runner, self._config.folder, os.getpid()
        return SlotParts(
            store=runner.store,
            executor=runner.executor,
            code=runner.code,
            cache=runner.cache,
            usage=self._usage,
            crash_report=os.open(crash_report_path(folder, pid), os.O_WRONLY | os.O_CREAT, 0o600),
            table=TableWriter(folder, pid),
            worker_state=runner.status.worker_state,
            must_retire=lambda: self.must_retire,
            take_output=self._streams.take_log,
            clean_up=self._clean_up,
        )

    def _clean_up(self) -> str | None:
        """Undo what a step has changed, and return its log."""
        self._baseline.restore()
        if not self._streams.flush():
            self._baseline.adopt(self._streams.open)
        return self._streams.take_log()

    def _redact(self, text: str) -> str:
        return self._shared.secrets.mask(text) if self._shared else self._runner.redact(text)

    def _on_stop_signal(self, number: int, frame: FrameType | None) -> None:
        if self._shared:
            self._shared.interrupt_blocking_step()
        else:
            self._runner.stop_step_if_requested()


def _slot_number() -> int:
    return getattr(current_process(), "index", 0) or 0


def _executor(config: WorkerConfig, store: Store) -> StepExecutor:
    executor = StepExecutor(
        worker=config.name,
        slot=_slot_number(),
        memo=store.memo,
        allow_commands=config.allow_commands,
        allow_pickle=config.allow_pickle,
        passwords=config.settings.passwords,
    )
    if tracing := telemetry.tracing():
        executor.around = tracing.around(executor)
        worker_process_shutdown.connect(lambda **_: tracing.flush(), weak=False)
    return executor

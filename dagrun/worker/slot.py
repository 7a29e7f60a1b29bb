"""A pool child: what it keeps from one batch to the next."""

from __future__ import annotations

import os
import signal
from functools import lru_cache
from types import FrameType

from billiard.process import current_process
from celery.signals import worker_process_shutdown

from dagrun import telemetry
from dagrun.execution.context import Context
from dagrun.execution.executor import StepExecutor
from dagrun.execution.secrets import mask, scrub
from dagrun.model.batches import StepRequest
from dagrun.model.graph import CODE_KEY
from dagrun.store import Store
from dagrun.store.link import retrying
from dagrun.store.values import ValueGone
from dagrun.tasks.registry import TaskRegistry
from dagrun.tasks.shipping import CodeBundle
from dagrun.worker.cache import Cache, RunGeneration
from dagrun.worker.capture import LogFile
from dagrun.worker.config import WorkerConfig
from dagrun.worker.process_state import ProcessState
from dagrun.worker.status import StatusWriter, status_path

STOP_SIGNAL = signal.SIGUSR2
_RUNS_REMEMBERED = 64


class Slot:
    def __init__(self, config: WorkerConfig) -> None:
        os.setpgid(0, 0)  # so that all it starts can be found, and Ctrl-C passes it by
        self.config = config
        self.number: int = getattr(current_process(), "index", 0) or 0
        self.store = Store(config.settings)
        self.registry = TaskRegistry.including(config.include)
        self.cache = Cache(config.settings.cache_bytes, self.store.values.absent)
        self.executor = StepExecutor(
            config.name,
            self.number,
            self.store.memo,
            config.allow_commands,
            config.allow_pickle,
            passwords=config.settings.passwords,
        )
        if tracing := telemetry.tracing():
            self.executor.around = tracing.around(self.executor)
            worker_process_shutdown.connect(lambda **_: tracing.flush(), weak=False)
        self.request: StepRequest | None = None
        self.attempt: Context | None = None
        self.bundle = lru_cache(_RUNS_REMEMBERED)(self._fetch_bundle)
        self.process_state = ProcessState(LogFile(config.folder, os.getpid()), self.redact)
        self.listen_for_stop()
        self.status = StatusWriter(status_path(config.folder, os.getpid()))

    def listen_for_stop(self) -> None:
        signal.signal(STOP_SIGNAL, self._on_stop_signal)

    def die_of_signals(self) -> None:
        """Celery's handlers raise in the task, which would pass for the task's own failure."""
        for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)

    def redact(self, text: str) -> str:
        passwords = self.executor.passwords
        return scrub(text, self.request.work, passwords) if self.request else mask(text, passwords)

    def _on_stop_signal(self, number: int, frame: FrameType | None) -> None:
        if self.attempt and (reason := self.status.reason_to_stop()):
            self.attempt._interrupt(reason)

    def _fetch_bundle(self, owner: RunGeneration) -> CodeBundle:
        data = retrying(lambda: self.store.values.read(owner.run_id, CODE_KEY))
        if data is None:
            raise ValueGone("the run's code is no longer in the store.")
        return CodeBundle(data)

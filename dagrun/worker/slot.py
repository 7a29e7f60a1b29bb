"""Set a pool child up as a slot: its process group, signals, standard streams and runner."""

from __future__ import annotations

import os
import signal
from types import FrameType
from typing import Literal

from billiard.process import current_process
from celery.signals import worker_process_shutdown

from dagrun import telemetry
from dagrun.execution.executor import StepExecutor
from dagrun.model.records import Attempt
from dagrun.store import Store
from dagrun.tasks.registry import TaskRegistry
from dagrun.worker.capture import LogFile
from dagrun.worker.config import WorkerConfig
from dagrun.worker.process_state import ProcessState
from dagrun.worker.runner import SlotRunner
from dagrun.worker.status import STOP_SIGNAL, StatusWriter, status_path


class Slot:
    def __init__(self, config: WorkerConfig) -> None:
        # In a process group of its own, its subprocesses can be found, and a Ctrl-C in the
        # worker's terminal does not reach it.
        os.setpgid(0, 0)
        store = Store(config.settings)
        registry = TaskRegistry.including(config.include)
        executor = StepExecutor(
            worker=config.name,
            slot=getattr(current_process(), "index", 0) or 0,
            memo=store.memo,
            allow_commands=config.allow_commands,
            allow_pickle=config.allow_pickle,
            passwords=config.settings.passwords,
        )
        if tracing := telemetry.tracing():
            executor.around = tracing.around(executor)
            worker_process_shutdown.connect(lambda **_: tracing.flush(), weak=False)
        self._runner = SlotRunner(
            store=store,
            executor=executor,
            registry=registry,
            status=StatusWriter(status_path(config.folder, os.getpid())),
            after_step=self._restore_process_state,
        )
        self._process_state = ProcessState(LogFile(config.folder, os.getpid()), self._runner.redact)
        self._install_stop_handler()

    def run_batch(self, run_id: str, token: str) -> Attempt | Literal["unclaimed"] | None:
        self._install_stop_handler()  # an earlier task may have replaced it
        return self._runner.run_batch(run_id, token)

    def reset_signal_handlers(self) -> None:
        """Let signals kill the process. Celery's handlers would raise in the task, and fail it."""
        for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)

    def _restore_process_state(self) -> str | None:
        return self._process_state.restore()

    def _install_stop_handler(self) -> None:
        signal.signal(STOP_SIGNAL, self._on_stop_signal)

    def _on_stop_signal(self, number: int, frame: FrameType | None) -> None:
        self._runner.stop_step_if_requested()

"""A pool child's life: it becomes a plain Python process, then a slot, and ends cleanly."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from billiard.pool import EX_RECYCLE, SIG_SOFT_TIMEOUT
from celery import _state, signals
from celery.app import base
from celery.concurrency import asynpool

from dagrun.execution.processes import LastingProcesses
from dagrun.worker.config import CELERYS_VARIABLES, WorkerConfig
from dagrun.worker.exiting import exit_cleanly, prepare_for_exit
from dagrun.worker.slot import Slot

# A message to the parent, beside billiard's own: give no more work to the slot at this pipe.
RETIRING = "retiring"


class PoolChild(asynpool.Worker):  # type: ignore[misc]
    wait_for_job: Callable[[], Any]

    def after_fork(self) -> None:
        """Celery sends no message here until this has returned."""
        super().after_fork()
        config = WorkerConfig.inherited()
        self._grace = config.settings.grace
        _reset_signals()
        _allow_children()
        _make_way_for_users_app(config.celerys_variables)
        _state._set_current_app(self.initargs[0].users_app)
        prepare_for_exit()
        LastingProcesses.folder = config.folder
        Slot.current = Slot(config)
        # Celery has sent this signal already, but before the user's receivers were there.
        Slot.current.import_modules(
            then=partial(signals.worker_process_init.send, self.initargs[1])
        )
        self._receive, self.wait_for_job = self.wait_for_job, self._wait_for_job

    def prepare_result(self, result: object) -> object:
        """The result makes the slot idle, and a message sent then would wait out its teardowns."""
        if Slot.current.must_retire:
            self.outq.put((RETIRING, (self.inqW_fd,)))
        return result

    def _wait_for_job(self) -> Any:
        if Slot.current.must_retire:
            sys.exit(EX_RECYCLE)
        return self._receive()

    def _ensure_messages_consumed(self, completed: int) -> None:
        """A parent that has told its children to exit may no longer be reading."""
        if sys.exception() is None:
            super()._ensure_messages_consumed(completed)

    def _do_exit(self, pid: int, exitcode: int | None, exc: Exception | None = None) -> None:
        status = int(exc is not None) if exitcode is None else exitcode
        self.on_exit(pid, status)
        del Slot.current  # it would keep the user's modules alive
        exit_cleanly(status, self._grace)


def _reset_signals() -> None:
    """Let signals kill the process. Celery's handlers would raise in the task, and fail it."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    for number in signal.valid_signals() - {SIG_SOFT_TIMEOUT}:
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)


def _allow_children() -> None:
    """A pool child is marked as a daemon, and `multiprocessing` refuses to work in one."""
    config = vars(multiprocessing.current_process())["_config"]
    config["daemon"] = False
    config["authkey"] = multiprocessing.process.AuthenticationString(config["authkey"])  # type: ignore[attr-defined]


def _make_way_for_users_app(variables: Mapping[str, str]) -> None:
    """Undo what makes dagrun's Celery app the only one in this process."""
    for name in CELERYS_VARIABLES:
        os.environ.pop(name, None)
    os.environ.update(variables)
    base.USING_EXECV = None  # it turns each `@app.task` into a `@shared_task`
    _state.set_default_app(None)
    _state._set_task_join_will_block(False)  # their tasks do not need this worker's slots

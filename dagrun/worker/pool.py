"""Celery's prefork pool, with a supervisor that lives as long as any of its children."""

from __future__ import annotations

import logging
import os
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

from celery import bootsteps, signals
from celery.apps.worker import install_worker_term_handler
from celery.concurrency.asynpool import AsynPool
from celery.concurrency.prefork import TaskPool
from msgspec import structs

import dagrun
from dagrun import broker, telemetry
from dagrun.model.batches import WorkerInfo
from dagrun.model.records import FORMAT_VERSION
from dagrun.tasks.registry import TaskRegistry
from dagrun.telemetry import logs
from dagrun.worker.config import ENVIRONMENT_VARIABLE, WorkerConfig
from dagrun.worker.control import replace_commands
from dagrun.worker.reaper import Reaper
from dagrun.worker.supervisor import Supervisor

log = logging.getLogger("dagrun.worker")


class WorkerSetup(bootsteps.Step):  # type: ignore[misc]
    """Makes a starting Celery worker one of dagrun's, however it was started."""

    config: ClassVar[WorkerConfig]

    def __init__(self, worker: Any, **options: Any) -> None:
        config, queues = self.config, worker.app.amqp.queues
        is_embedded = config.owner_pid is not None
        logs.configure(config.settings.passwords)
        registry = TaskRegistry.including(config.include)
        info = WorkerInfo(
            config.name,
            worker.concurrency,
            None if is_embedded else frozenset(queues.consume_from),
            frozenset(registry.names(with_extensions=not is_embedded)),
            config.allow_commands,
            config.allow_pickle,
            config.settings.lease,
            dagrun.__version__,
            FORMAT_VERSION,
            os.getpid(),
            registry.options(),
        )
        telemetry.tracing()  # a missing extra is one error now, and not one in each slot
        if not (is_embedded or broker.allows_broadcasts(config.settings)):
            _do_without_broadcasts(worker)
        queues.select([queues.add(broker.queue_for(config.settings, config.name)).name])

        config = structs.replace(config, folder=tempfile.mkdtemp(prefix="dagrun-worker-"))
        os.environ[ENVIRONMENT_VARIABLE] = config.serialized()
        supervisor = Supervisor(config, info)
        parts = {"supervisor": supervisor, "reaper": Reaper(config.folder)}
        worker.pool_cls = type("SlotPool", (_SlotPool,), parts)

        def on_ready(sender: Any, **_: Any) -> None:
            install_worker_term_handler(worker, verbose=False)  # or it prints past the log
            supervisor.start(sender)

        signals.worker_ready.connect(on_ready, weak=False)
        signals.worker_shutting_down.connect(lambda **_: supervisor.drain(), weak=False)
        replace_commands(supervisor, config.settings.passwords)


class _WatchedPool(AsynPool):  # type: ignore[misc]
    def __init__(self, on_new_process: Callable[[Any], None], **options: Any) -> None:
        self._on_new_process = on_new_process
        super().__init__(**options)

    def WorkerProcess(self, worker: Any) -> Any:  # noqa: N802
        process = super().WorkerProcess(worker)
        self._on_new_process(process)
        return process


class _SlotPool(TaskPool):  # type: ignore[misc]
    supervisor: ClassVar[Supervisor]
    reaper: ClassVar[Reaper]

    def on_start(self) -> None:
        self.Pool = partial(_WatchedPool, self.supervisor.monitor)
        super().on_start()

    def did_start_ok(self) -> bool:
        """A slot that dies early is replaced like any other. Celery would end the worker."""
        return True

    def on_stop(self) -> None:
        self.supervisor.drain()
        super().on_stop()
        self._leave()

    def on_terminate(self) -> None:
        super().on_terminate()
        self._leave()

    def _leave(self) -> None:
        self.supervisor.stop()
        self.reaper.reap()


def _do_without_broadcasts(worker: Any) -> None:
    """Only Flower needs them, and Celery would reconnect for ever rather than go without."""
    log.warning("Flower cannot see this worker: its Redis user lacks `allchannels`.")
    worker.options.update(without_gossip=True, without_heartbeat=True, without_mingle=True)
    worker.task_events = worker.app.conf.worker_send_task_events = False
    worker.app.conf.worker_enable_remote_control = False


@signals.setup_logging.connect  # type: ignore[untyped-decorator]
def _leave_logging_alone(**options: Any) -> None:
    """Having a receiver keeps Celery from setting logging up in its own way."""

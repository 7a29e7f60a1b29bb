"""Celery's prefork pool, with a supervisor that lives as long as any of its children."""

from __future__ import annotations

import logging
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

from billiard.process import current_process
from celery import bootsteps, signals
from celery.apps.worker import install_worker_term_handler
from celery.concurrency.asynpool import AsynPool
from celery.concurrency.prefork import TaskPool
from celery.worker import state
from msgspec import structs

import dagrun
from dagrun import broker, telemetry
from dagrun.errors import UsageError
from dagrun.model.batches import WorkerInfo
from dagrun.model.records import FORMAT_VERSION
from dagrun.store import Store
from dagrun.tasks import sources
from dagrun.tasks.scripts import Script
from dagrun.telemetry import logs
from dagrun.worker.announcement import await_slots
from dagrun.worker.child import RETIRING, PoolChild
from dagrun.worker.config import ENVIRONMENT_VARIABLE, WorkerConfig
from dagrun.worker.control import replace_commands
from dagrun.worker.host import HostCacheShare
from dagrun.worker.reaper import Reaper
from dagrun.worker.supervisor import Supervisor

log = logging.getLogger("dagrun.worker")

_BAD_USAGE = 2


class WorkerSetup(bootsteps.Step):  # type: ignore[misc]
    """Gives a starting worker its queue, pool and supervisor, whether dagrun or Celery runs it."""

    requires = ("celery.worker.components:Pool",)  # it sets the size, which is changed here
    config: ClassVar[WorkerConfig]

    def __init__(self, worker: Any, **options: Any) -> None:
        if is_being_spawned():
            sys.exit(
                'each slot runs this script. Start the worker under `if __name__ == "__main__":`.'
            )
        config, queues = self.config, worker.app.amqp.queues
        logs.configure(config.settings.passwords)
        _fix_size(worker)
        _fork_for_unguarded_script(worker)
        cache = HostCacheShare(Store(config.settings))
        info = WorkerInfo(
            name=config.name,
            slots=worker.concurrency,
            queues=None if config.is_embedded else frozenset(queues.consume_from),
            allow_commands=config.allow_commands,
            allow_pickle=config.allow_pickle,
            lease=config.settings.lease,
            version=dagrun.__version__,
            format=FORMAT_VERSION,
            pid=os.getpid(),
            host=cache.host,
        )
        telemetry.tracing()  # if the extra is missing, fail once here and not in each slot
        if not (config.is_embedded or broker.allows_broadcasts(config.settings)):
            _disable_broadcasts(worker)
        # `-Q` names routing labels, kept in `info`. The only Celery queue is the worker's own.
        queues.select([queues.add(broker.queue_for(config.settings, config.name)).name])

        config = structs.replace(config, folder=tempfile.mkdtemp(prefix="dagrun-worker-"))
        os.environ[ENVIRONMENT_VARIABLE] = config.serialized()
        supervisor = Supervisor(config, info, Store(config.settings))
        reaper = Reaper(config.folder, cache)
        attributes = {"config": config, "supervisor": supervisor, "reaper": reaper}
        worker.pool_cls = type("SlotPool", (_SlotPool,), attributes)

        def on_ready(sender: Any, **_: Any) -> None:
            # By default the handler prints to the terminal, bypassing the log.
            install_worker_term_handler(worker, verbose=False)
            supervisor.attach(sender)
            supervisor.start()
            cache.start()

        def on_shutting_down(**_: Any) -> None:
            supervisor.drain()
            # Celery's loop would notice only within a second, unless another thread wakes it.
            threading.Thread(target=worker.hub.call_soon, args=(lambda: None,)).start()

        signals.worker_ready.connect(on_ready, weak=False)
        signals.worker_shutting_down.connect(on_shutting_down, weak=False)
        replace_commands(supervisor, config.settings.passwords)


class _MonitoredPool(AsynPool):  # type: ignore[misc]
    Worker = PoolChild

    def __init__(self, on_new_process: Callable[[Any], None], **options: Any) -> None:
        self._on_new_process = on_new_process
        super().__init__(**options)
        self._result_handler.state_handlers[RETIRING] = self._all_inqueues.discard

    def WorkerProcess(self, worker: Any) -> Any:  # noqa: N802
        process = super().WorkerProcess(worker)
        self._on_new_process(process)
        return process

    def _create_write_handlers(self, hub: Any) -> None:
        super()._create_write_handlers(hub)
        self.on_poll_start = partial(self._write_waiting_messages, hub)

    def _write_waiting_messages(self, hub: Any) -> None:
        """Write each to an idle slot's pipe, which is empty and so need not be polled first.

        Celery adds every slot's pipe to the poller, or removes it, at each turn of its loop.
        """
        if waiting := len(self.outbound_buffer):
            idle = self._all_inqueues - self._busy_workers - self._active_writes
            hub.consolidate_callback(list(idle)[:waiting])

    def flush(self) -> None:
        """At a reconnect Celery forgets a message that a slot has, but has not yet acknowledged.

        The slot runs it all the same, so it must stay busy, or the next would wait behind it.
        """
        busy = [slot for slot in self._pool if slot.inqW_fd in self._busy_workers]
        super().flush()
        self._busy_workers.update(s.inqW_fd for s in busy if s in self._pool and not s.dead)

    def _untrack_child_process(self, process: Any, hub: Any) -> None:
        """Let the process be tracked again. Otherwise the next reconnect would end the worker.

        When two slots die together, Celery can take the second death for that of a new slot.
        """
        super()._untrack_child_process(process, hub)
        vars(process).pop("_sentinel_poll", None)


class _SlotPool(TaskPool):  # type: ignore[misc]
    config: ClassVar[WorkerConfig]
    supervisor: ClassVar[Supervisor]
    reaper: ClassVar[Reaper]

    def on_start(self) -> None:
        self.Pool = partial(_MonitoredPool, self.supervisor.add_slot)
        super().on_start()
        try:
            self.supervisor.add_tasks(
                await_slots(self.config.folder, self._pool._pool, state.maybe_shutdown)
            )
        except UsageError as error:
            log.error("%s", error)
            self.on_terminate()
            raise SystemExit(_BAD_USAGE) from None
        except SystemExit:  # a slot that is still importing would not hear of it
            self.on_terminate()
            raise

    def did_start_ok(self) -> bool:
        """A slot that dies early is replaced like any other. Celery would end the worker."""
        return True

    def on_close(self) -> None:
        """An embedded worker leaves as soon as its slots have. Celery's own way takes a second."""
        super().on_close()
        if self.config.is_embedded and self._pool and state.should_terminate is None:
            slots = list(self._pool._pool)
            self._pool._stop_task_handler(self._pool._task_handler)
            for slot in slots:
                slot.join()
            self._shut_down()
            os._exit(0)

    def on_stop(self) -> None:
        self.supervisor.drain()
        super().on_stop()
        self._shut_down()

    def on_terminate(self) -> None:
        super().on_terminate()
        self._shut_down()

    def _shut_down(self) -> None:
        self.supervisor.stop()
        self.reaper.reap()


def is_being_spawned() -> bool:
    """Whether this is a new slot, which is still running its parent's main script."""
    return hasattr(current_process(), "_inheriting")


def _fork_for_unguarded_script(worker: Any) -> None:
    """A spawned slot runs the script again, and only a guard says where it should stop."""
    if (
        worker.pool_start_method == "spawn"
        and sys.platform == "linux"
        and sources.users_file_of(sys.modules["__main__"])
        and not Script.running()
    ):
        worker.pool_start_method = "fork"
        log.warning(
            "the slots are forks of this script, and share the connections and random state that "
            'it has made. To avoid that, start the worker under `if __name__ == "__main__":`.'
        )


def _fix_size(worker: Any) -> None:
    """The coordinator sends only what the slots can take, so Celery would see no need to grow."""
    if bounds := worker.options.get("autoscale"):
        most = int(bounds.partition(",")[0] if isinstance(bounds, str) else bounds[0])
        log.warning("--autoscale is not supported: the worker keeps %d slots.", most)
        worker.concurrency = worker.min_concurrency = worker.max_concurrency = most


def _disable_broadcasts(worker: Any) -> None:
    """Only Flower needs broadcasts. If Redis denies them, Celery would reconnect for ever."""
    log.warning("Flower cannot see this worker: its Redis user lacks `allchannels`.")
    worker.options.update(without_gossip=True, without_heartbeat=True, without_mingle=True)
    worker.task_events = worker.app.conf.worker_send_task_events = False
    worker.app.conf.worker_enable_remote_control = False


@signals.setup_logging.connect  # type: ignore[untyped-decorator]
def _leave_logging_alone(**options: Any) -> None:
    """Having a receiver keeps Celery from setting logging up in its own way."""

"""The Celery app, and the two ways that dagrun itself starts a worker from it."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from typing import Any

from celery import Celery, _state
from celery.exceptions import SecurityWarning
from celery.loaders.app import AppLoader

from dagrun import broker
from dagrun.model.batches import DEFAULT_QUEUE
from dagrun.settings import MAIN_SCOPE, Settings, setting, switch
from dagrun.worker.config import WorkerConfig
from dagrun.worker.pool import WorkerSetup, is_being_spawned

_OWNER_CHECK_SECONDS = 0.2
_SLOT_START_SECONDS = 3600.0  # its imports may load a model


class _Loader(AppLoader):  # type: ignore[misc]
    def read_configuration(self, env: str = "") -> None:
        return None


class _App(Celery):  # type: ignore[misc]
    """Deaf to the `CELERY_*` variables, which are meant for the user's own app."""

    backend_cls = "disabled"
    users_app = None  # one that the worker's script has made, which steps get as the current one

    def set_current(self) -> None:
        if _state._tls.current_app is not self:
            self.users_app = _state._tls.current_app
        super().set_current()

    def start(self, argv: Sequence[str] | None = None) -> Any:
        """A slot runs the worker's script again as it is spawned, and must not start another."""
        return None if is_being_spawned() else super().start(argv)

    def connection_for_read(self, url: str | None = None, **options: Any) -> Any:
        return super().connection_for_read(self.conf.get("broker_url"), **options)

    def connection_for_write(self, url: str | None = None, **options: Any) -> Any:
        return super().connection_for_write(self.conf.get("broker_url"), **options)


def plain_app(settings: Settings) -> Any:
    """An app that reaches the cluster's broker, as Flower needs."""
    endpoint = broker.endpoint(settings)
    app = _App("dagrun", loader=_Loader, fixups=[], set_as_current=False)
    app.conf.update(
        broker_url=endpoint.url,
        broker_transport_options=endpoint.options,
        broker_use_ssl=endpoint.tls,
        broker_connection_timeout=broker.CONNECT_SECONDS,
        broker_connection_max_retries=None,
        broker_connection_retry_on_startup=True,
        broker_channel_error_retry=True,
        control_exchange=settings.namespace,
        event_exchange=f"{settings.namespace}.events",
        event_queue_prefix=f"{settings.namespace}.events",
        accept_content=["json"],
        task_default_queue=DEFAULT_QUEUE,
        task_ignore_result=True,
    )
    return app


def build_app(config: WorkerConfig) -> Any:
    # Celery warns about running as root, and suggests flags that `dagrun worker` does not have.
    warnings.simplefilter("ignore", SecurityWarning)
    app = plain_app(config.settings)
    app.conf.update(
        include=["dagrun.worker.tasks"],
        worker_prefetch_multiplier=0,  # the coordinator sends only what a free slot can take
        # Celery's own count of free slots is not needed, and can go wrong when a slot dies.
        worker_pool_putlocks=False,
        worker_consumer="dagrun.worker.consumer:Consumer",
        # It applies only to tasks that are acknowledged late. Left unset, Celery warns about it.
        worker_cancel_long_running_tasks_on_connection_loss=True,
        worker_lost_wait=1.0,
        worker_proc_alive_timeout=_SLOT_START_SECONDS,
        worker_send_task_events=switch("TASK_EVENTS"),
        worker_redirect_stdouts=False,
        worker_enable_remote_control=config.settings.scope == MAIN_SCOPE,
    )
    if start_method := setting("START_METHOD", _start_method, ""):
        app.conf.worker_pool_start_method = start_method
    app.steps["worker"].add(type("ConfiguredWorkerSetup", (WorkerSetup,), {"config": config}))
    return app


def serve(config: WorkerConfig, slots: int, queues: Sequence[str] = ()) -> int:
    """Run a worker until it is told to stop, and return its exit status."""
    worker = build_app(config).Worker(
        hostname=f"dagrun@{config.name}",
        concurrency=slots,
        queues=list(queues) or None,
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=config.settings.scope != MAIN_SCOPE,  # Flower needs it
    )
    worker.start()
    return int(worker.exitcode or 0)


def serve_embedded(slots: int) -> int:
    """Run an embedded cluster's worker, which exits when the process that started it does."""
    config = WorkerConfig.inherited()
    # Appended, so that a user's `email.py` cannot shadow the standard library's.
    sys.path += [folder for folder in config.import_path if folder not in sys.path]
    threading.Thread(target=_exit_with_owner, args=(config.owner_pid,), daemon=True).start()
    return serve(config, slots)


def _exit_with_owner(owner_pid: int) -> None:
    while os.getppid() == owner_pid:
        time.sleep(_OWNER_CHECK_SECONDS)
    os.kill(os.getpid(), signal.SIGKILL)


def _start_method(text: str) -> str:
    if text not in ("fork", "spawn"):
        raise ValueError(f"{text!r} is neither fork nor spawn.")
    return text

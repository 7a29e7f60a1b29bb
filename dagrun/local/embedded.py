"""Connect to a folder's embedded store."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from msgspec import structs

from dagrun.authoring.loading import NO_WORKER_TASKS, PipelineSource, WorkerTasks
from dagrun.client.connection import Connection
from dagrun.local import scopes
from dagrun.local.server import EmbeddedServer
from dagrun.model.runs import RunSummary
from dagrun.settings import MAIN_SCOPE, Settings
from dagrun.store import Store
from dagrun.submitting.submitter import Submitter
from dagrun.tasks.definition import TaskDefinition
from dagrun.tasks.shipping import ShippedTask, ship


class EmbeddedSubmitter(Submitter):
    """Embedded workers are the user's own, so they are sent the code of every task."""

    def __init__(self, store: Store, home: Path) -> None:
        super().__init__(store, allow_pickle=True)
        self._home = home

    def worker_tasks(self) -> WorkerTasks:
        return NO_WORKER_TASKS

    def resume(
        self,
        summary: RunSummary,
        source: PipelineSource | None = None,
        *,
        from_steps: Sequence[str] = (),
        include: Sequence[str] = (),
    ) -> list[str]:
        """A run that is live, but whose cluster is gone, is first ended as abandoned."""
        settings = self._store.settings
        if summary.is_live and not scopes.has_owner(self._home, settings.namespace, summary.scope):
            scopes.abandon_runs(settings, summary.scope, [summary.run_id])
            summary = structs.replace(summary, status="failed")
        return super().resume(summary, source, from_steps=from_steps, include=include)

    def _ship(self, tasks: Mapping[str, TaskDefinition]) -> dict[str, ShippedTask]:
        return {name: ship(task) for name, task in tasks.items()}


class EmbeddedConnection(Connection):
    """Closing it runs `cleanup`, which lets go of the server and of all that was started on it."""

    is_embedded = True

    def __init__(self, store: Store, submitter: Submitter, cleanup: ExitStack) -> None:
        super().__init__(store, submitter, allow_pickle=True)
        self._cleanup = cleanup

    def close(self) -> None:
        self._cleanup.close()


def connect_embedded(home: Path) -> EmbeddedConnection:
    """A connection with no workers. It reads runs, and submits to the cluster of `dagrun up`."""
    with ExitStack() as cleanup:
        server, settings = join_server(home, None, MAIN_SCOPE, cleanup)
        store = open_store(server, settings, cleanup)
        return EmbeddedConnection(store, EmbeddedSubmitter(store, home), cleanup.pop_all())


def join_server(
    home: Path, namespace: str | None, scope: str, cleanup: ExitStack
) -> tuple[EmbeddedServer, Settings]:
    """Start or join the folder's server. It does not wait for the server to answer."""
    settings = Settings.from_env("", namespace)
    server = cleanup.enter_context(closing(EmbeddedServer(home)))
    return server, structs.replace(settings, redis_url=server.url, broker_url=None, scope=scope)


def open_store(server: EmbeddedServer, settings: Settings, cleanup: ExitStack) -> Store:
    """Wait for the server, and clear away what dead processes and expired runs have left."""
    store = Store(settings)  # this imports redis, which is slow, while the server starts
    cleanup.callback(store.link.retire)
    server.await_answer()
    scopes.close_ownerless(server, store)
    store.removal.sweep()
    return store

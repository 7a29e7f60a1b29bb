"""Connect to a folder's embedded store."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from msgspec import structs

from dagrun.authoring.loading import NO_WORKER_TASKS, PipelineSource, WorkerTasks
from dagrun.client.connection import Connection
from dagrun.local import scopes
from dagrun.local.server import EmbeddedServer
from dagrun.model.actions import Call
from dagrun.model.runs import RunSummary
from dagrun.settings import MAIN_SCOPE, Settings
from dagrun.store import Store
from dagrun.store.storage import BlobError
from dagrun.submitting.submission import Submission
from dagrun.submitting.submitter import Submitter
from dagrun.tasks import modules
from dagrun.tasks.project import Project
from dagrun.tasks.scripts import Script
from dagrun.tasks.shipping import WORKERS_OWN, ShippedTask, ship


class EmbeddedSubmitter(Submitter):
    """Embedded workers are the user's own, so they are sent the code of every task."""

    def __init__(self, store: Store, home: Path) -> None:
        super().__init__(store, allow_pickle=True)
        self._home = home

    def worker_tasks(self) -> WorkerTasks:
        announced = super().worker_tasks() or NO_WORKER_TASKS
        return WorkerTasks(announced.options, is_embedded=True)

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

    def _ship(self, submission: Submission) -> dict[str, ShippedTask]:
        """The workers' own tasks are listed too, so that a slot checks their files for edits."""
        shipped_tasks = {name: ship(task) for name, task in submission.called_tasks().items()}
        if not (submission.loaded and submission.loaded.catalog):
            return shipped_tasks
        actions = (node.work.action for node in submission.graph.nodes)
        others = {action.task for action in actions if isinstance(action, Call)} - {*shipped_tasks}
        theirs = others and others & self.worker_tasks().options.keys()
        return dict.fromkeys(theirs, WORKERS_OWN) | shipped_tasks

    def _project(self, submission: Submission, stored: Mapping[str, ShippedTask]) -> Project:
        spec, loaded = submission.spec, submission.loaded
        if loaded and loaded.project:
            return structs.replace(loaded.project, made_at=time.time())
        include = [modules.absolute(name) for name in spec.include]
        if loaded:
            return Project.here(include, Script.running() if spec.script else None)
        # A resume of the stored graph, perhaps by another program than the one that built it.
        project = Project.here(include, spec.script)
        first = next((task.project for task in stored.values() if task.project), project)
        return structs.replace(project, path=first.path + project.path)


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
    return server, structs.replace(
        settings,
        redis_url=server.url,
        broker_url=None,
        scope=scope,
        values_folder=str(home / "values"),
    )


def open_store(server: EmbeddedServer, settings: Settings, cleanup: ExitStack) -> Store:
    """Wait for the server, and clear away what dead processes and expired runs have left."""
    store = Store(settings)  # this imports redis, which is slow, while the server starts
    cleanup.callback(store.link.retire)
    server.await_answer()
    scopes.close_ownerless(server, store)
    with suppress(BlobError):  # what cannot be deleted stays in the trash, for the next command
        store.removal.sweep()
    return store

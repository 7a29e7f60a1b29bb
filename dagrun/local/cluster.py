"""A store, a coordinator and a worker on this machine, and `LocalCluster`, its face for users."""

from __future__ import annotations

import atexit
import logging
import os
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from dagrun import telemetry
from dagrun.client.client import Client
from dagrun.coordinator import Coordinator
from dagrun.errors import DagrunError, PipelineError, UsageError
from dagrun.local import scopes
from dagrun.local.embedded import EmbeddedConnection, EmbeddedSubmitter, join_server, open_store
from dagrun.local.locks import Lock
from dagrun.local.server import EmbeddedServer
from dagrun.local.worker_process import RestartingWorker, WorkerProcess
from dagrun.scheduling.config import DEFAULT_POLICY
from dagrun.scheduling.lookup import PolicyRegistry
from dagrun.settings import MAIN_SCOPE, Settings, default_slots
from dagrun.settings import home as default_home
from dagrun.store import Store
from dagrun.submitting.submission import Submission
from dagrun.tasks import modules

logging.getLogger("dagrun").addHandler(logging.NullHandler())

_TEARDOWN_SECONDS = 30.0
_EXIT_SECONDS = 2.0  # beyond the time that a slot gives its threads and exit hooks


class LocalCluster(Client):
    """A `Client` with a cluster of its own on this machine, which runs until it is closed.

    Args:
        slots: how many steps run at once. The default is one for each core.
        include: modules or .py files to import tasks and policies from, as with `-I`.
        home: the folder that keeps its runs. The default is where the command line looks:
            `DAGRUN_HOME`, or else `.dagrun/`.
        namespace: keeps its runs apart from others in that folder.

    Raises `UsageError` for a bad argument, and `Unreachable` if the cluster does not start.
    """

    def __init__(
        self,
        slots: int | None = None,
        *,
        include: Sequence[str] = (),
        home: str | os.PathLike[str] | None = None,
        namespace: str | None = None,
    ) -> None:
        cluster = EmbeddedCluster(slots, include=include, home=home, namespace=namespace)
        self._connection = cluster
        self.slots = cluster.slots

    def close(self) -> None:
        """Cancel the live runs, wait for their teardown steps, and stop the cluster."""
        super().close()


class EmbeddedCluster(EmbeddedConnection):
    """A connection that starts a coordinator and a worker, in a scope that ends when it closes."""

    def __init__(
        self,
        slots: int | None = None,
        *,
        include: Sequence[str] = (),
        home: str | os.PathLike[str] | None = None,
        namespace: str | None = None,
    ) -> None:
        modules.refuse_while_importing()
        if slots is not None and (type(slots) is not int or slots < 1):
            raise UsageError(f"slots is a whole number from 1 up, not {slots!r}.")
        self.slots = slots or default_slots()
        self._owner_pid = os.getpid()
        self._is_closed = False
        include = [modules.absolute(os.fspath(spec)) for spec in include]
        policies = PolicyRegistry(map(modules.include, include))
        self._tracing = telemetry.tracing()
        home = Path(home).absolute() if home else default_home()

        # `cleanup` undoes these in reverse: at once if the start fails, and otherwise on close.
        with ExitStack() as cleanup:
            server, settings = join_server(home, namespace, self._choose_scope(), cleanup)
            scope_lock = _lock_scope(server, settings)
            cleanup.callback(scope_lock.release)
            # The worker takes longest to start, so it goes before the store is opened.
            log = home / "worker.log"
            self._worker = RestartingWorker(
                partial(WorkerProcess, settings, self.slots, include, os.getcwd(), log)
            )
            cleanup.callback(self._worker.kill)
            store = open_store(server, settings, cleanup)
            cleanup.callback(_free_disk, store)
            cleanup.callback(self._leave_scope, store, scope_lock)
            cleanup.callback(self._worker.kill)  # first, or it would write to the scope again
            self._start_coordinator(store, policies, cleanup)
            self._worker.wait_until_up(store)
            self._worker.keep_alive(store)
            super().__init__(store, _InProcessSubmitter(store, home, policies), cleanup.pop_all())
        atexit.register(self.close)

    def close(self) -> None:
        if self._is_closed or os.getpid() != self._owner_pid:  # a forked child does not own it
            return
        try:
            with suppress(DagrunError):
                self._wind_down()
        finally:
            self.abort()

    def abort(self) -> None:
        self._is_closed = True
        atexit.unregister(self.close)
        super().close()

    def _choose_scope(self) -> str:
        return os.urandom(6).hex()

    def _start_coordinator(
        self, store: Store, policies: PolicyRegistry, cleanup: ExitStack
    ) -> None:
        coordinator = Coordinator(store, policies, [self._tracing] if self._tracing else [])
        coordinator.connect()
        thread = threading.Thread(target=coordinator.serve, name="coordinator", daemon=True)
        thread.start()
        cleanup.callback(thread.join)
        cleanup.callback(coordinator.stop)

    def _wind_down(self) -> None:
        """Cancel the live runs, and give their teardown steps time to run."""
        runs = [self.reader.run(id) for id in self.store.runs.live_ids(self.settings.scope)]
        deadline = time.monotonic() + self.settings.grace + _TEARDOWN_SECONDS
        for run in runs:
            self.cancel(run)
        for run in runs:
            run.wait_for_end(deadline)
        self._worker.drain(2 * self.settings.grace + _EXIT_SECONDS)

    def _leave_scope(self, store: Store, scope_lock: Lock) -> None:
        with suppress(DagrunError):  # the next command in this folder then closes the scope
            scopes.close(store, store.settings.scope)
            scope_lock.path.unlink(missing_ok=True)


class PersistentCluster(EmbeddedCluster):
    """The cluster of `dagrun up`. Other commands submit to it, and its runs outlast it."""

    def _choose_scope(self) -> str:
        return MAIN_SCOPE

    def _wind_down(self) -> None:
        self._worker.drain()

    def _leave_scope(self, store: Store, scope_lock: Lock) -> None:
        self._worker.mark_gone(store)


class _InProcessSubmitter(EmbeddedSubmitter):
    """The coordinator is a thread of this process, so it can be handed a policy as an object."""

    def __init__(self, store: Store, home: Path, policies: PolicyRegistry) -> None:
        super().__init__(store, home)
        self._policies = policies

    def _resolve_custom_policy(self, submission: Submission, *, is_resume: bool) -> str:
        name = submission.spec.policy
        if submission.given_policy is None and name in self._policies.classes:
            return name
        try:
            policy = submission.local_policy()
        except PipelineError:
            if not is_resume:
                raise
            # The policy went with the process that submitted it, and results do not depend on it.
            return DEFAULT_POLICY
        assert not isinstance(policy, str)
        self._policies.instances[submission.spec.execution.generation] = policy
        return name


def _free_disk(store: Store) -> None:
    """Delete the files of released values, and those that a killed slot has left."""
    with suppress(DagrunError):
        store.removal.sweep_values(only_mapped=True)


def _lock_scope(server: EmbeddedServer, settings: Settings) -> Lock:
    lock = Lock(scopes.lock_path(server.home, settings.namespace, settings.scope))
    # The file exists a moment before it is locked, when others would take it for a dead owner's.
    with server.membership_lock:
        if not lock.acquire(wait=False):
            raise UsageError(f"`dagrun up` is already running for {server.home}.")
    return lock

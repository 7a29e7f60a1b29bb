"""`LocalCluster`: a store, a coordinator and workers on this machine."""

from __future__ import annotations

import atexit
import logging
import os
import subprocess
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from msgspec import structs

from dagrun import settings, telemetry
from dagrun.client.run import Run
from dagrun.coordinator import Coordinator
from dagrun.errors import DagrunError, PipelineError, Unreachable, UsageError
from dagrun.local.embedded import EmbeddedClient, scope_lock
from dagrun.local.locks import Lock
from dagrun.local.worker_process import WorkerProcess
from dagrun.scheduling.config import DEFAULT_POLICY
from dagrun.scheduling.lookup import PolicyRegistry
from dagrun.submitting.submission import Submission
from dagrun.tasks import modules

logging.getLogger("dagrun").addHandler(logging.NullHandler())

_POLL_SECONDS = 0.005
_RESTART_SECONDS = 0.2
_TEARDOWN_SECONDS = 30.0


class LocalCluster(EmbeddedClient):
    """It runs from when it is made until it is closed, and cancels the runs that are live then.

    Its runs are kept in `home`, by default `.dagrun/`, where the command line finds them.
    """

    _scope: str | None = None  # a private one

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
        self.slots = slots or settings.default_slots()
        self._include = [modules.absolute(os.fspath(spec)) for spec in include]
        self._policies = PolicyRegistry(map(modules.include, self._include))
        self._tracing = telemetry.tracing()
        self._folder, self._owner_pid = os.getcwd(), os.getpid()
        self._parts = ExitStack()
        self._is_closing = threading.Event()
        self._changing_worker = threading.Lock()
        folder = Path(home).absolute() if home else settings.home()
        super().__init__(folder, namespace, self._scope or os.urandom(6).hex())
        try:
            self._start_coordinator()
            self._await_worker()
        except BaseException:
            super().close()
            raise
        threading.Thread(target=self._keep_worker, name="worker-keeper", daemon=True).start()
        atexit.register(self.close)

    def close(self) -> None:
        if self._is_closing.is_set() or os.getpid() != self._owner_pid:
            return
        atexit.unregister(self.close)
        try:
            with suppress(DagrunError):
                self._wind_down()
        finally:
            self._release()

    def _abort(self) -> None:
        self._release()

    def _wind_down(self) -> None:
        runs = [Run(self, id) for id in self._store.runs.live_ids(self._settings.scope)]
        deadline = time.monotonic() + self._settings.grace + _TEARDOWN_SECONDS
        for run in runs:
            run.cancel()
        for run in runs:
            run._await_end(deadline)
        if self._tracing:  # a slot sends its last spans as it exits
            self._drain_worker(self._settings.grace)

    def _drain_worker(self, seconds: float | None = None) -> None:
        with self._changing_worker:
            self._is_closing.set()
        self._worker.process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._worker.process.wait(seconds)

    def _prepare(self) -> None:
        home, scope = self._server.home, self._settings.scope
        lock = Lock(scope_lock(home, self._settings.namespace, scope))
        # Under the turn, so that nobody takes the new file for a dead owner's.
        with self._server.turn:
            if not lock.acquire(wait=False):
                raise UsageError(f"`dagrun up` is already running for {home}.")
        self._parts.callback(lock.release)
        self._parts.callback(self._leave_scope, lock)
        self._worker = self._start_worker()
        self._parts.callback(self._stop_worker)

    def _release(self) -> None:
        self._is_closing.set()
        try:
            self._parts.close()
        finally:
            super()._release()

    def _leave_scope(self, lock: Lock) -> None:
        if hasattr(self, "_store"):
            with suppress(DagrunError):  # else the next command in this folder will
                self._close_scope(self._settings.scope)
                lock.path.unlink(missing_ok=True)

    def _start_coordinator(self) -> None:
        observers = [self._tracing] if self._tracing else []
        coordinator = Coordinator(self._store, self._policies, observers)
        coordinator.connect()
        thread = threading.Thread(target=coordinator.serve, name="coordinator", daemon=True)
        thread.start()
        self._parts.callback(thread.join)
        self._parts.callback(coordinator.stop)

    def _start_worker(self) -> WorkerProcess:
        log = self._server.home / "worker.log"
        return WorkerProcess(self._settings, self.slots, self._include, self._folder, log)

    def _await_worker(self) -> None:
        while self._worker.name not in self._store.members.heartbeats():
            if self._worker.process.poll() is not None:
                raise Unreachable(f"the worker did not start: {self._worker.last_words()}.")
            time.sleep(_POLL_SECONDS)

    def _keep_worker(self) -> None:
        """A step may kill the worker, and nobody else would start another."""
        while True:
            self._worker.process.wait()
            if self._is_closing.wait(_RESTART_SECONDS):
                return
            with self._changing_worker:
                if not self._is_closing.is_set():
                    self._mark_worker_gone()
                    self._worker = self._start_worker()

    def _stop_worker(self) -> None:
        with self._changing_worker:
            self._worker.kill()

    def _mark_worker_gone(self) -> None:
        with suppress(Unreachable):
            self._store.members.mark_gone(self._worker.name)

    def _with_policy_in_place(self, submission: Submission, *, is_resume: bool) -> Submission:
        if submission.given_policy is None and submission.spec.policy in self._policies.classes:
            return submission
        try:
            policy = submission.local_policy()
        except PipelineError:
            if not is_resume:
                raise
            # The object is gone with its process, and results do not depend on the policy.
            return replace(submission, spec=structs.replace(submission.spec, policy=DEFAULT_POLICY))
        assert not isinstance(policy, str)
        self._policies.instances[submission.spec.execution.generation] = policy
        return submission


class PersistentCluster(LocalCluster):
    """The cluster of `dagrun up`. Other commands submit to it, and its runs outlast it."""

    _scope = settings.MAIN_SCOPE

    def _wind_down(self) -> None:
        self._drain_worker()

    def _leave_scope(self, lock: Lock) -> None:
        if hasattr(self, "_store"):
            self._mark_worker_gone()

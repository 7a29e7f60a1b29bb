"""A client of the embedded store."""

from __future__ import annotations

import time
from pathlib import Path

from msgspec import structs

from dagrun.authoring.loading import PipelineSource
from dagrun.client.client import Client
from dagrun.client.inspection import LiveRunState
from dagrun.local.locks import is_held
from dagrun.local.server import EmbeddedServer
from dagrun.model.events import FinishRun, StoreRecords
from dagrun.model.records import Failure, StepRecord
from dagrun.model.runs import RunSummary
from dagrun.settings import MAIN_SCOPE, Settings
from dagrun.store import Store
from dagrun.store.term import Term

_ABANDONED = "the process that ran it ended first"


class EmbeddedClient(Client):
    """By itself it has no workers: it reads runs, and submits to the cluster of `dagrun up`."""

    _is_embedded = True
    _allow_pickle = True

    def __init__(self, home: Path, namespace: str | None = None, scope: str = MAIN_SCOPE) -> None:
        settings = Settings.from_env("", namespace)
        self._server = EmbeddedServer(home)
        self._settings = structs.replace(
            settings, redis_url=self._server.url, broker_url=None, scope=scope
        )
        try:
            self._prepare()
            self._store = Store(self._settings)
            self._server.await_answer()
            self._end_abandoned_runs()
            self._store.removal.sweep()
        except BaseException:
            self._release()
            raise

    def close(self) -> None:
        self._release()

    def _prepare(self) -> None:
        """What should start while the server does, and Redis's client library is being imported."""

    def _release(self) -> None:
        if hasattr(self, "_store"):
            self._store.link.retire()
        self._server.close()

    def _resume(
        self, summary: RunSummary, source: PipelineSource | None, start: str | None
    ) -> None:
        owner = scope_lock(self._server.home, self._settings.namespace, summary.scope)
        if summary.is_live and not is_held(owner):
            self._abandon(summary.scope, [summary.run_id])
            summary = structs.replace(summary, status="failed")
        super()._resume(summary, source, start)

    def _end_abandoned_runs(self) -> None:
        """A private scope dies with its owner. The runs of `dagrun up` wait for its return."""
        pattern = scope_lock(self._server.home, self._settings.namespace, "*")
        with self._server.turn:
            for path in pattern.parent.glob(pattern.name):
                scope = path.suffixes[-2][1:]
                if scope != MAIN_SCOPE and not is_held(path):
                    self._close_scope(scope)
                    path.unlink(missing_ok=True)

    def _close_scope(self, scope: str) -> None:
        self._abandon(scope, self._store.runs.live_ids(scope))
        self._store.removal.drop_scope(scope)

    def _abandon(self, scope: str, run_ids: list[str]) -> None:
        if not run_ids:
            return
        store = Store(structs.replace(self._settings, scope=scope))
        term = Term.seize(store)
        for run_id in run_ids:
            run = LiveRunState(store, run_id)
            term.carry_out(
                StoreRecords(run_id, {k: _cut_short(r) for k, r in run.records().items()})
            )
            error = Failure(None, "Abandoned", f"{_ABANDONED}. It can be resumed.")
            term.carry_out(FinishRun(run_id, "failed", error), run.machine.progress())
            term.flush()
        term.resign()
        store.close()


def scope_lock(home: Path, namespace: str, scope: str) -> Path:
    """The file that a scope's owner holds for as long as it lives."""
    return home / f"scope.{namespace}.{scope}.lock"


def _cut_short(record: StepRecord) -> StepRecord:
    if record.status == "running":
        last = structs.replace(record.attempts[-1], outcome="lost", ended_at=time.time())
        attempts = (*record.attempts[:-1], last)
        return structs.replace(record, status="cancelled", attempts=attempts, reason=_ABANDONED)
    if record.status in ("pending", "ready", "queued"):
        return structs.replace(record, status="skipped", reason=_ABANDONED, blocks=True)
    return record

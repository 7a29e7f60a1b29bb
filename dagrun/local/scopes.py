"""Who owns each scope of an embedded store, and what becomes of its runs when the owner dies.

Each embedded cluster has a scope: its own coordinator, workers and live runs in the folder's store.
"""

from __future__ import annotations

import time
from pathlib import Path

from msgspec import structs

from dagrun.client.inspection import LiveRunState
from dagrun.local.locks import is_held
from dagrun.local.server import EmbeddedServer
from dagrun.model.events import FinishRun, StoreRecords
from dagrun.model.records import Failure, StepRecord
from dagrun.settings import MAIN_SCOPE, Settings
from dagrun.store import Store
from dagrun.store.term import Term

_ABANDONED = "the process that ran it ended first"


def lock_path(home: Path, namespace: str, scope: str) -> Path:
    """The file that a scope's owner keeps locked for as long as it lives."""
    return home / f"scope.{namespace}.{scope}.lock"


def has_owner(home: Path, namespace: str, scope: str) -> bool:
    path = lock_path(home, namespace, scope)
    return path.exists() and is_held(path)


def close_ownerless(server: EmbeddedServer, store: Store) -> None:
    """Close each private scope whose owner has died. The runs of `dagrun up` await its return."""
    pattern = lock_path(server.home, store.settings.namespace, "*")
    with server.membership_lock:
        for path in pattern.parent.glob(pattern.name):
            scope = path.suffixes[-2][1:]
            if scope != MAIN_SCOPE and not is_held(path):
                close(store, scope)
                path.unlink(missing_ok=True)


def close(store: Store, scope: str) -> None:
    """End the scope's live runs as abandoned, and remove its keys."""
    abandon_runs(store.settings, scope, store.runs.live_ids(scope))
    store.removal.drop_scope(scope)


def abandon_runs(settings: Settings, scope: str, run_ids: list[str]) -> None:
    """Take the place of the scope's dead coordinator, and end these runs as failed."""
    if not run_ids:
        return
    store = Store(structs.replace(settings, scope=scope))
    term = Term.seize(store)
    for run_id in run_ids:
        run = LiveRunState(store, run_id)
        records = {key: _as_abandoned(record) for key, record in run.records().items()}
        term.carry_out(StoreRecords(run_id, records))
        error = Failure(None, "Abandoned", f"{_ABANDONED}. It can be resumed.")
        term.carry_out(FinishRun(run_id, "failed", error), run.machine.progress())
        term.flush()
    term.resign()
    store.close()


def _as_abandoned(record: StepRecord) -> StepRecord:
    if record.status == "running":
        last = structs.replace(record.attempts[-1], outcome="lost", ended_at=time.time())
        attempts = (*record.attempts[:-1], last)
        return structs.replace(record, status="cancelled", attempts=attempts, reason=_ABANDONED)
    if record.status in ("pending", "ready", "queued"):
        return structs.replace(record, status="skipped", reason=_ABANDONED, blocks=True)
    return record

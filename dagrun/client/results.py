"""Build a `RunResult` from the store."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from functools import cache, partial
from typing import Any

from dagrun.client.inspection import LiveRunState
from dagrun.errors import UsageError
from dagrun.model.graph import PLAN_KEY, Graph, is_helper
from dagrun.model.records import StepRecord
from dagrun.model.result import RunContents, RunResult, moment
from dagrun.model.runs import RunSummary
from dagrun.store import Store
from dagrun.store.runs import decode_graph, decode_records
from dagrun.store.values import ValueGone
from dagrun.values import Encoded, decode


def read_result(
    store: Store, summary: RunSummary, graph: Graph | None, *, allow_pickle: bool, is_detached: bool
) -> RunResult:
    """A detached result needs the store no more. Any other fetches a large output when asked."""
    run_id, output_key = summary.run_id, summary.spec.output_key
    records: Callable[[], Mapping[str, StepRecord]]
    if summary.is_live:
        inspection = LiveRunState(store, run_id)
        graph, records = inspection.graph, cache(inspection.records)
    else:
        records = cache(partial(decode_records, store.runs.raw_records(run_id)))
    entries = store.values.all_entries(run_id)
    if PLAN_KEY not in entries:
        raise UsageError(f"run {run_id} was deleted while it was being read.")

    def fetch(key: str) -> Encoded:
        try:
            return store.values.resolve(run_id, key, entries[key])
        except ValueGone:
            raise UsageError(f"the output of step {key!r} is no longer stored.") from None

    keys = [key for key in entries if key == output_key or _is_step(key)]
    fetched = {key: fetch(key) for key in keys} if is_detached else {}
    plan = b"" if graph else fetch(PLAN_KEY)

    def load(key: str) -> Any:
        return decode(fetched.get(key) or fetch(key), allow_pickle=allow_pickle)

    outputs = {key: partial(load, key) for key in keys}
    contents = RunContents(cache(lambda: graph or decode_graph(plan)), records, outputs, output_key)
    submitted_at = datetime.fromtimestamp(summary.submitted_at, UTC)
    return RunResult(
        run_id,
        summary.spec.name,
        summary.status,
        summary.error,
        submitted_at,
        moment(summary.ended_at),
        contents,
    )


def _is_step(key: str) -> bool:
    return not (key.startswith("(") or is_helper(key))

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
    store: Store, summary: RunSummary, graph: Graph | None, *, allow_pickle: bool, prefetch: bool
) -> RunResult:
    """`graph` is read if it is None. Without `prefetch`, a large output is fetched on each use."""
    run_id, output_key = summary.run_id, summary.spec.output_key
    records: Callable[[], Mapping[str, StepRecord]]
    if summary.is_live:
        live = LiveRunState(store, run_id)
        graph, records = live.graph, cache(live.records)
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
    fetched = {key: fetch(key) for key in keys} if prefetch else {}
    encoded_graph = b"" if graph else fetch(PLAN_KEY)

    def load(key: str) -> Any:
        return decode(fetched.get(key) or fetch(key), allow_pickle=allow_pickle)

    outputs = {key: partial(load, key) for key in keys}
    return RunResult(
        run_id=run_id,
        name=summary.spec.name,
        status=summary.status,
        error=summary.error,
        submitted_at=datetime.fromtimestamp(summary.submitted_at, UTC),
        ended_at=moment(summary.ended_at),
        _contents=RunContents(
            graph=cache(lambda: graph or decode_graph(encoded_graph)),
            records=records,
            outputs=outputs,
            output_key=output_key,
            pickled=summary.progress.pickled,
        ),
    )


def _is_step(key: str) -> bool:
    """The run's own values, such as its plan and its parameters, have keys in parentheses."""
    return not (key.startswith("(") or is_helper(key))

"""Make the request that starts an ended run again, with today's code."""

from __future__ import annotations

from dataclasses import dataclass, replace

from msgspec import structs

from dagrun.authoring import modules
from dagrun.authoring.loading import Served, Source, load
from dagrun.authoring.shipping import Shipment, ship, unpack
from dagrun.authoring.task import registered
from dagrun.client.request import Request, new_stamp, prepare
from dagrun.errors import UsageError, did_you_mean
from dagrun.model.graph import (
    CODE_KEY,
    INPUT_KEY,
    PARAM_PREFIX,
    PLAN_KEY,
    Graph,
    is_helper,
    template_of,
)
from dagrun.model.runs import RunHead
from dagrun.scheduling.rewinding import rewind
from dagrun.store import Store
from dagrun.store.runs import Rewind, decode_graph, decode_records
from dagrun.values import decode


@dataclass(frozen=True)
class Resumption:
    request: Request
    rewind: Rewind
    shipments: dict[str, Shipment]  # for a request that has no program


def prepare_resume(
    store: Store,
    head: RunHead,
    source: Source | None,
    start: str | None,
    *,
    served: Served | None,
    allow_pickle: bool,
) -> Resumption:
    run_id, spec = head.run_id, head.spec
    if head.is_live:
        raise UsageError(f"run {run_id} has not ended. Wait for it, or cancel it first.")
    if head.status == "succeeded" and start is None:
        raise UsageError(f"run {run_id} has succeeded. To run a step again, name it with --from.")
    entries = store.values.all_entries(run_id)

    def read(key: str) -> bytes:
        return bytes(store.values.resolve(run_id, key, entries[key]))

    shipments: dict[str, Shipment] = {}
    if source := source or spec.source:
        program = load(source, spec.include, served)
        stored = {p.name: PARAM_PREFIX + p.name for p in program.pipeline.params}
        params = {
            name: decode(read(key), allow_pickle=allow_pickle)
            for name, key in stored.items()
            if key in entries
        }
        input = decode(read(INPUT_KEY), allow_pickle=allow_pickle)
        request = prepare(program, {"params": params, "input": input, "run_id": run_id})
        spec = structs.replace(
            request.spec,
            policy=spec.policy,
            max_concurrent=spec.max_concurrent,
            keep_all=spec.keep_all,
            facts=structs.replace(
                request.spec.facts, nonce=spec.facts.nonce, reuse=spec.facts.reuse
            ),
        )
        request = replace(request, spec=spec)
    else:
        spec = structs.replace(spec, facts=structs.replace(spec.facts, stamp=new_stamp()))
        request = Request(run_id, spec, None, decode_graph(read(PLAN_KEY)), {})
        shipments = unpack(read(CODE_KEY)) if CODE_KEY in entries else {}
        if spec.script and allow_pickle:
            shipments |= _current_code(spec.script, shipments)

    if start is not None:
        check_step(request.graph, run_id, start)
    found = rewind(request.graph, decode_records(store.runs.raw_records(run_id)), entries, start)
    stamp = head.spec.facts.stamp
    changes = Rewind(stamp, found.dropped_values, found.records, found.dropped_records)
    return Resumption(request, changes, shipments)


def check_step(graph: Graph, run_id: str, step_id: str) -> None:
    ids = [node.id for node in graph.nodes if not is_helper(node.id)]
    if template_of(step_id) not in ids:
        raise UsageError(f"run {run_id} has no step {step_id!r}.{did_you_mean(step_id, ids)}")


def _current_code(script: str, shipments: dict[str, Shipment]) -> dict[str, Shipment]:
    """The script's top-level tasks as they are now. Its closures stay as they were."""
    tasks = registered(preferring=[modules.include(script)])
    return {name: ship(tasks[name]) for name in shipments if name in tasks}

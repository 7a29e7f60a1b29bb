"""What a resume changes in the store and in the graph."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from msgspec import structs

from dagrun.model.expressions import NULL
from dagrun.model.graph import (
    EACH,
    ITEM_SUFFIX,
    SKIP_MEMO_KEY,
    Graph,
    Node,
    is_given,
    template_of,
)
from dagrun.model.records import StepRecord
from dagrun.model.runs import ResumeChanges
from dagrun.scheduling.resuming import messages
from dagrun.scheduling.resuming.carrying import Carried
from dagrun.scheduling.resuming.matching import Matching, Version, match
from dagrun.scheduling.resuming.search import Search
from dagrun.scheduling.resuming.walking import RunSteps, is_named
from dagrun.values import Encoded


@dataclass(frozen=True)
class ResumePlan:
    graph: Graph
    changes: ResumeChanges
    notes: list[str]  # what the user should know, a line each


def plan_resume(
    run_id: str,
    old: Version,
    new: Version,
    records: Mapping[str, StepRecord],
    stored: Collection[str],
    *,
    starts: Sequence[str],
    generation: str,
    allow_pickle: bool,
) -> ResumePlan:
    """Plan a resume, or raise `UsageError` with what to ask for.

    `stored` has the keys of the run's values, `starts` the steps to run in any case, and
    `generation` is the one that the resume begins.
    """
    matching = match(old, new, allow_pickle=allow_pickle)
    carried = Carried(old, new, matching, records, stored)
    steps = RunSteps(new.graph, carried.records)
    for start in starts:
        messages.check_start(run_id, steps, start)

    search = Search(steps, matching, carried, set(starts))
    if conflicts := search.conflicts:
        # To ask for one step may bring another in the way, so the advice is tried first.
        advised = list(starts)
        while search.conflicts:
            advised += messages.steps_to_ask_for(search.conflicts)
            search = Search(steps, matching, carried, set(advised))
        raise messages.refusal(run_id, conflicts, advised, steps, search)

    nodes = _marked_nodes(old.graph, new.graph, matching, carried, starts, generation)
    return ResumePlan(
        graph=structs.replace(new.graph, nodes=tuple(nodes)),
        changes=_changes(old, records, stored, steps, carried, search),
        notes=list(messages.notes(steps, carried, search)),
    )


def _changes(
    old: Version,
    old_records: Mapping[str, StepRecord],
    stored: Collection[str],
    steps: RunSteps,
    carried: Carried,
    search: Search,
) -> ResumeChanges:
    records: dict[str, StepRecord] = {}
    standing: set[str] = set()  # the keys whose values stay
    for key, _, instance_keys in steps.walk(search.again):
        record = carried.records.get(key)
        if instance_keys:
            standing.add(instance_keys[-1] + ITEM_SUFFIX)
        if record and key not in search.again:
            records[key] = record
            standing.add(key)
        elif record and (attempts := record.attempts):
            records[key] = StepRecord("pending", attempts, attempts_before_resume=len(attempts))

    origins, held = carried.origins, standing & carried.stored
    values: dict[str, Encoded] = {SKIP_MEMO_KEY: NULL.data}
    values |= {key: data for key, data in search.recovered.items() if key in standing}
    values |= {key: old.read(origins[key]) or b"" for key in held if origins[key] != key}
    new_keys = {origins[key]: key for key in records}
    return ResumeChanges(
        records={key: record for key, record in records.items() if record != old_records.get(key)},
        dropped_records=[key for key in old_records if key not in records],
        values=values,
        dropped_values=[
            key for key in stored if not (is_given(key) or (key in held and origins[key] == key))
        ],
        moved_logs={key: new_keys.get(key) for key in old_records if new_keys.get(key) != key},
    )


def _marked_nodes(
    old: Graph,
    new: Graph,
    matching: Matching,
    carried: Carried,
    starts: Sequence[str],
    generation: str,
) -> Iterator[Node]:
    """Mark the steps that run in spite of the memo, and give each its own idempotency key."""
    templates = {template_of(start) for start in starts}
    displaced = {new.nodes[new.maps[number].gather].id + EACH for number in carried.displaced}
    asked: set[int] = set()
    for index, node in enumerate(new.nodes):
        before = old.nodes[matching.pairs[index]] if index in matching.pairs else None
        if is_named(node.id, templates) or any(edge.parent in asked for edge in node.edges):
            asked.add(index)
        if new.options[node.options].memoize:
            inputs = tuple(key for key in node.inputs if key != SKIP_MEMO_KEY)
            if index in asked or (before and _is_still_owed(before, node, carried)):
                inputs += (SKIP_MEMO_KEY,)
            node = structs.replace(node, inputs=inputs)

        alias = f"{node.id}@{generation}"
        if before and not is_named(node.id, displaced):
            alias = before.work.alias or before.id
        if node.work.action.required_task and alias != (node.work.alias or node.id):
            node = structs.replace(node, work=structs.replace(node.work, alias=alias))
        yield node


def _is_still_owed(before: Node, node: Node, carried: Carried) -> bool:
    """Whether an earlier resume asked for the step, and ended before it or its map succeeded."""
    record = carried.records.get(node.id.partition(EACH)[0])
    return SKIP_MEMO_KEY in before.inputs and not (record and record.status == "succeeded")

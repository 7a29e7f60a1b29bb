"""The planner's passes, in order: expand, link, order, freeze."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from dagrun import limits
from dagrun.errors import EncodingError, PipelineError, Problem, did_you_mean
from dagrun.model.datatypes import coerce
from dagrun.model.expressions import NULL
from dagrun.model.graph import INPUT_KEY, PARAM_PREFIX, Edge, Graph, Map, Node
from dagrun.model.options import Options
from dagrun.model.pipeline import Pipeline
from dagrun.model.plan import Plan, is_shown
from dagrun.model.pools import Pool
from dagrun.planning.drafts import DraftNode
from dagrun.planning.expanding import Expander
from dagrun.planning.linking import Linker
from dagrun.planning.ordering import in_order
from dagrun.planning.paths import PathIndex
from dagrun.tasks.catalog import Catalog
from dagrun.values import encode


@dataclass(frozen=True)
class PlannedRun:
    """A graph, and the encoded values that its run starts with."""

    graph: Graph
    inputs: dict[str, bytes]


class _Problems(list[Problem]):
    """The distinct problems so far. At the limit, planning stops."""

    def __init__(self, found: Iterable[Problem]) -> None:
        self._distinct: set[Problem] = set()
        self.extend(found)

    def append(self, problem: Problem) -> None:
        if problem not in self._distinct:
            self._distinct.add(problem)
            super().append(problem)
        if len(self) == limits.PROBLEMS:
            last = Problem(f"stopped after {limits.PROBLEMS:,} problems.", problem.file)
            raise PipelineError(*self.by_place(), last)

    def extend(self, problems: Iterable[Problem]) -> None:
        for problem in problems:
            self.append(problem)

    def by_place(self) -> list[Problem]:
        return sorted(self, key=lambda problem: (problem.file or "", problem.line or 0))


def plan(
    pipeline: Pipeline,
    catalog: Catalog | None = None,
    *,
    params: Mapping[str, object] | None = None,
    problems: Iterable[Problem] = (),
    folder: str = "/",
) -> Plan:
    """Plan a pipeline to look at it: parameters may be left out."""
    found = _Problems(problems)
    values = _parameter_values(pipeline, params or {}, found)
    return Plan(_compile(pipeline, catalog, values, folder, found).graph)


def plan_run(
    pipeline: Pipeline,
    catalog: Catalog | None = None,
    *,
    params: Mapping[str, object] | None = None,
    input: object = None,
    problems: Iterable[Problem] = (),
    folder: str = "/",
) -> PlannedRun:
    """Plan a run, or raise a `PipelineError` with `problems` and every other one.

    Without a catalog, task names are left for the workers to check.
    """
    found, params = _Problems(problems), params or {}
    values = _parameter_values(pipeline, params, found)
    for param in pipeline.params:
        if param.default is None and param.name not in params:
            message = f"parameter {param.name!r} needs a value. Pass -p {param.name}=VALUE"
            found.append(
                param.location.problem(f"{message} (params= in Python), or give a default.")
            )
    planned = _compile(pipeline, catalog, values, folder, found)
    given = {INPUT_KEY: input} | {PARAM_PREFIX + name: value for name, value in values.items()}
    try:
        planned.inputs.update((k, encode(value, allow_pickle=True)) for k, value in given.items())
    except EncodingError as error:
        raise PipelineError(f"the run's input or a parameter is at fault: {error}") from None
    return planned


def _parameter_values(
    pipeline: Pipeline, given: Mapping[str, object], problems: list[Problem]
) -> dict[str, object]:
    declared = {param.name: param for param in pipeline.params}
    values = {p.name: p.default.value for p in pipeline.params if p.default is not None}
    for name, value in given.items():
        if (param := declared.get(name)) is None:
            takes = f" It takes {', '.join(declared)}." if declared else " It takes none."
            hint = did_you_mean(name, declared) or takes
            problems.append(pipeline.location.problem(f"unknown parameter {name!r}.{hint}"))
            continue
        if value is None and param.default == NULL:
            continue
        try:
            values[name] = coerce(value, param.type)
        except ValueError as error:
            problems.append(param.location.problem(f"parameter {name!r}: {error}"))
    return values


def _compile(
    pipeline: Pipeline,
    catalog: Catalog | None,
    params: Mapping[str, object],
    folder: str,
    problems: _Problems,
) -> PlannedRun:
    expander = Expander(pipeline, catalog, problems)
    linker = Linker(catalog, problems)
    for node in expander.drafts:
        linker.link(node)
    for owner in expander.steps_with_paths:
        linker.check_paths(owner)
    files = PathIndex(expander.steps_with_paths, params, folder)
    files.add_edges(expander.drafts)
    pools = _strictest(expander.pools)
    problems.extend(_unknown_pools(expander.drafts, pools))

    if order := in_order(expander.drafts, problems):
        linker.link_variables(order)
        problems.extend(files.check_writers(expander.drafts, order))
    if problems or not order:
        raise PipelineError(*problems.by_place())
    return PlannedRun(_freeze(pipeline, expander, order, tuple(pools.values())), linker.constants)


def _strictest(pools: Iterable[Pool]) -> dict[str, Pool]:
    merged: dict[str, Pool] = {}
    for pool in pools:
        merged[pool.name] = pool.within(merged.get(pool.name, pool))
    return merged


def _unknown_pools(nodes: Iterable[DraftNode], pools: Mapping[str, Pool]) -> Iterable[Problem]:
    for node in nodes:
        if (pool := node.options.pool) is not None and pool not in pools:
            hint = did_you_mean(pool, pools) or " Declare it under `pools`."
            yield node.step.location.problem(f"{node.label} uses unknown pool {pool!r}.{hint}")


def _freeze(
    pipeline: Pipeline, expander: Expander, order: Sequence[DraftNode], pools: tuple[Pool, ...]
) -> Graph:
    is_as_declared = order is expander.drafts
    position = {draft.index: at for at, draft in enumerate(order)}
    map_index = {map: index for index, map in enumerate(expander.maps)}
    options_index: dict[Options, int] = {}
    next_wave: list[int] = []  # the earliest wave for each node's children
    nodes = []
    for draft in order:
        edges = tuple(draft.edges.values())
        if not is_as_declared:
            edges = tuple(
                Edge(position[e.parent], e.reads, e.needs_output, e.needs_success, e.why)
                for e in edges
            )
        wave = max([next_wave[edge.parent] for edge in edges]) if edges else 0
        next_wave.append(wave + is_shown(draft.id))
        options = options_index.setdefault(draft.options, len(options_index))
        map = map_index[draft.map] if draft.map else None
        nodes.append(
            Node(
                id=draft.id,
                work=draft.work,
                options=options,
                edges=edges,
                wave=wave,
                map=map,
                inputs=draft.inputs,
                items=draft.items,
            )
        )
    return Graph(
        name=pipeline.name,
        nodes=tuple(nodes),
        options=tuple(options_index),
        output=position[expander.output.index],
        maps=tuple(
            Map(position[m.split.index], position[m.result.index], position[m.gather.index])
            for m in expander.maps
        ),
        pools=pools,
        stages=tuple(step.id for step in pipeline.steps) if pipeline.has_stages else (),
        notes=tuple(expander.notes),
        keeps_named_steps=pipeline.keeps_named_steps,
    )

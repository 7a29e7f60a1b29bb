"""Match the nodes of an edited graph with those of the graph that has run.

An id does not say what a step does: `pre-1`, `target-2` and `charge-3` only count places, and a
step can be renamed. So nodes are paired by their work first, and by their id alone last.
"""

from __future__ import annotations

import re
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dagrun.model.actions import Call, Gather, Shell, expressions_of, task_name
from dagrun.model.expressions import Apply, Const, Expr, Stored, walk
from dagrun.model.graph import Graph, Node, is_given, local_key
from dagrun.model.plan import HOOK
from dagrun.values import Encoded
from dagrun.values.comparing import are_equal

_PLACE_NUMBER = re.compile(r"-\d+(?=/|$)")
_NUMBERED_HOOK = re.compile(r"(?:^|/)(pre|post)-\d+$")


class Version(NamedTuple):
    """A run's graph before or after an edit. `read` gives a stored value, or None."""

    graph: Graph
    read: Callable[[str], Encoded | None]

    def literal(self, expr: Expr) -> Encoded | None:
        """The value of a constant, a parameter or the input. None for any other expression."""
        if isinstance(expr, Const):
            return expr.data
        return self.read(expr.key) if isinstance(expr, Stored) and is_given(expr.key) else None


@dataclass
class Matching:
    """All but the values of `pairs` are indexes of new nodes."""

    pairs: dict[int, int] = field(default_factory=dict)  # to the index of the old node
    other_task: set[int] = field(default_factory=set)  # or another kind of action
    other_work: set[int] = field(default_factory=set)  # any change in what it does, or takes
    other_condition: set[int] = field(default_factory=set)  # in what could have it skipped


def match(old: Version, new: Version, *, allow_pickle: bool) -> Matching:
    return _Matcher(old, new, allow_pickle).matching


class _Traits(NamedTuple):
    """What a node can be recognized by."""

    id: str  # within its map's instance
    family: str  # the id less its numbers: `charge` for `charge-2`
    kind: tuple[bool, bool]  # whether it runs the user's code, and whether it ends a map
    work: int  # equal for nodes that do the same, to outputs that were made in the same way
    written: Hashable  # what it does and its literals, whichever steps it reads
    body: int | None  # on the end of a map: the work of an instance
    closure: str  # what its task closes over
    context: Hashable  # its condition, and the work of its parents and of the step that it is in
    hook_side: str | None  # `pre` or `post`, on a hook that has no id of its own
    owner: tuple[str, int | None]  # the id and work of the step that it is in


# From the surest evidence to the weakest. Each pairs only the nodes that are still unpaired.
_EVIDENCE: Sequence[Callable[[_Traits], Hashable]] = (
    lambda node: (node.id, node.work, node.closure, node.context),
    lambda node: (node.family, node.work, node.closure, node.context),
    lambda node: (node.id, node.work, node.closure),
    lambda node: (node.family, node.work, node.closure),
    lambda node: (node.id, node.work),
    lambda node: (node.work, node.closure, node.context),
    lambda node: (node.work, node.closure),
    lambda node: (node.id, node.written),
    lambda node: (node.family, node.written, node.closure),
    lambda node: (node.id, node.kind),
    lambda node: node if node.body is None else (node.body, node.closure),
)


class _Index:
    """One graph, arranged for comparing. Equal work gets equal numbers from a shared `numbers`."""

    def __init__(self, graph: Graph, other: Graph, numbers: dict[Hashable, int]) -> None:
        self.nodes = nodes = graph.nodes
        self.map_ended_by = {map.gather: number for number, map in enumerate(graph.maps)}
        self._graph, self._depths, self._blocks = graph, graph.depths(), graph.blocks()
        self._by_id = {node.id: index for index, node in enumerate(nodes)}
        # With no worker up to ask, a task keeps the bare name that the file gave it.
        self._full_names = {name.rpartition(".")[2]: name for name in _full_names(other)}
        self._works: list[int] = []
        self._splits = {map.split for map in graph.maps}
        for index in range(len(nodes)):
            self._works.append(numbers.setdefault(self._work(index), len(numbers)))

    def block(self, map: int | None) -> dict[int, _Traits]:
        """The nodes that are right in a map, or in none. A split goes with its gather."""
        return {i: self._traits(i) for i in self._blocks[map] if i not in self._splits}

    def task(self, index: int) -> str:
        action = self.nodes[index].work.action
        if not isinstance(action, Call):
            return action.required_task or type(action).__name__
        name = task_name(action.task)
        return self._full_names.get(name, name)

    def recipe(self, index: int) -> tuple[Hashable, list[Expr]]:
        """What a node does, apart from its expressions; and those, in a fixed order."""
        work = self.nodes[index].work
        action, named = work.action, {f"${name}": expr for name, expr in work.env}
        if isinstance(action, Call):
            exprs, named = list(action.args), named | dict(action.kwargs)
        else:
            exprs = expressions_of(action)
        if work.cwd is not None:
            named["(cwd)"] = work.cwd
        script = action.script if isinstance(action, Shell) else None
        names, cast = tuple(sorted(named)), work.cast and work.cast[0]
        outline = (self.task(index), script, len(exprs), names, cast)
        return outline, exprs + [named[name] for name in names]

    def sources(self, index: int) -> dict[Expr, int]:
        """The parents whose outputs a node reads, by the expression that stands for each."""
        return {
            Stored(local_key(self.nodes[edge.parent].id), self._depths[edge.parent]): edge.parent
            for edge in self.nodes[index].edges
            if edge.reads
        }

    def _traits(self, index: int) -> _Traits:
        node = self.nodes[index]
        id, owner_id = local_key(node.id), node.id.rpartition("/")[0]
        owner = self._by_id.get(owner_id)
        parents = sorted(self._identity(edge.parent) for edge in node.edges if edge.why != HOOK)
        when = node.work.when and self._without_ids(node.work.when.expr, self.sources(index))
        hook, number = _NUMBERED_HOOK.search(id), self.map_ended_by.get(index)
        return _Traits(
            id=id,
            family=_PLACE_NUMBER.sub("", id),
            kind=(bool(node.work.action.required_task), isinstance(node.work.action, Gather)),
            work=self._works[index],
            written=self._as_written(index if number is None else self._graph.maps[number].result),
            body=None if number is None else self._works[self._graph.maps[number].result],
            closure=self._identity(index)[1],
            context=(when, tuple(parents), None if owner is None else self._identity(owner)),
            hook_side=hook[1] if hook else None,
            owner=(local_key(owner_id), None if owner is None else self._works[owner]),
        )

    def _identity(self, index: int) -> tuple[int, str]:
        if (number := self.map_ended_by.get(index)) is not None:
            return self._works[index], self._identity(self._graph.maps[number].result)[1]
        task = self.nodes[index].work.action.required_task
        return self._works[index], self._graph.closures.get(task or "", "")

    def _work(self, index: int) -> Hashable:
        if (number := self.map_ended_by.get(index)) is not None:
            map = self._graph.maps[number]
            return self._works[map.split], self._works[map.result]
        (outline, exprs), sources = self.recipe(index), self.sources(index)
        return outline, *[self._without_ids(expr, sources) for expr in exprs]

    def _as_written(self, index: int) -> Hashable:
        (outline, exprs), sources = self.recipe(index), self.sources(index)
        parts = (part for expr in exprs for part in walk(expr) if not isinstance(part, Apply))
        return outline, *[part for part in parts if part not in sources]

    def _without_ids(self, expr: Expr, sources: dict[Expr, int]) -> Hashable:
        if isinstance(expr, Apply):
            return expr.op, *[self._without_ids(arg, sources) for arg in expr.args]
        return self._works[sources[expr]] if expr in sources else expr


class _Matcher:
    def __init__(self, old: Version, new: Version, allow_pickle: bool) -> None:
        self.matching = Matching()
        self._old, self._new, self._allow_pickle = old, new, allow_pickle
        self._equal_literals: dict[tuple[Expr, Expr], bool] = {}
        inputs = {Stored(key) for node in old.graph.nodes for key in node.inputs}
        if old.graph == new.graph and all(self._is_same_literal(key, key) for key in inputs):
            self.matching.pairs = {index: index for index in range(len(new.graph.nodes))}
            return
        numbers: dict[Hashable, int] = {}
        self._before = _Index(old.graph, new.graph, numbers)
        self._after = _Index(new.graph, old.graph, numbers)
        self._pair_blocks(None, None)
        for index, old_index in self.matching.pairs.items():
            self._compare(old_index, index)

    def _pair_blocks(self, old_map: int | None, new_map: int | None) -> None:
        """Pair the nodes at the top of the graphs, or those in the bodies of two paired maps."""
        old, new = self._before.block(old_map), self._after.block(new_map)
        for evidence in _EVIDENCE:
            alike: dict[Hashable, deque[int]] = defaultdict(deque)
            for index, traits in old.items():
                alike[evidence(traits)].append(index)
            for index, traits in list(new.items()):
                candidates = alike[evidence(traits)]
                found = next((each for each in candidates if _may_become(old[each], traits)), None)
                if found is not None:
                    candidates.remove(found)
                    del old[found], new[index]
                    self._pair(found, index)

    def _pair(self, old: int, new: int) -> None:
        self.matching.pairs[new] = old
        if (new_map := self._after.map_ended_by.get(new)) is not None:
            old_map = self._before.map_ended_by[old]
            self._pair(self._old.graph.maps[old_map].split, self._new.graph.maps[new_map].split)
            self._pair_blocks(old_map, new_map)

    def _compare(self, old: int, new: int) -> None:
        before, after, matching = self._before, self._after, self.matching
        old_sources, new_sources = before.sources(old), after.sources(new)

        def is_same(was: Expr, now: Expr) -> bool:
            if isinstance(was, Apply) and isinstance(now, Apply):
                is_alike = was.op == now.op and len(was.args) == len(now.args)
                return is_alike and all(map(is_same, was.args, now.args))
            if now in new_sources:
                return matching.pairs.get(new_sources[now], -1) == old_sources.get(was)
            return self._is_same_literal(was, now)

        (old_outline, old_exprs), (outline, exprs) = before.recipe(old), after.recipe(new)
        is_same_work = old_outline == outline and all(map(is_same, old_exprs, exprs))
        if (number := after.map_ended_by.get(new)) is not None:
            old_result = self._old.graph.maps[before.map_ended_by[old]].result
            is_same_work = matching.pairs.get(self._new.graph.maps[number].result) == old_result
        if not is_same_work:
            matching.other_work.add(new)
        if before.task(old) != after.task(new):
            matching.other_task.add(new)

        was, now = before.nodes[old].work.when, after.nodes[new].work.when
        is_same_when = is_same(was.expr, now.expr) if was and now else was is now
        still_required = {matching.pairs.get(parent) for parent in _required(after.nodes[new])}
        if not (is_same_when and still_required.issuperset(_required(before.nodes[old]))):
            matching.other_condition.add(new)

    def _is_same_literal(self, was: Expr, now: Expr) -> bool:
        if (was, now) not in self._equal_literals:
            old, new = self._old.literal(was), self._new.literal(now)
            self._equal_literals[was, now] = (
                was == now
                if old is None or new is None
                else are_equal(old, new, allow_pickle=self._allow_pickle)
            )
        return self._equal_literals[was, now]


def _may_become(old: _Traits, new: _Traits) -> bool:
    """The same hook before another step, or after where it was before, is other work."""
    if not (old.hook_side and new.hook_side):
        return True
    has_same_owner = old.owner[0] == new.owner[0] or old.owner[1] == new.owner[1]
    return old.hook_side == new.hook_side and has_same_owner


def _required(node: Node) -> Iterator[int]:
    return (edge.parent for edge in node.edges if edge.needs_output)


def _full_names(graph: Graph) -> set[str]:
    actions = (node.work.action for node in graph.nodes)
    return {task_name(call.task) for call in actions if isinstance(call, Call) and "." in call.task}

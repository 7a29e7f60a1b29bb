"""The graph that a run executes: what the planner makes of a pipeline, and what the store keeps.

Nesting, stages, hooks and variables are gone by now. What is left is nodes, edges and maps.

A node's id is a template: `scan[*]/parse` stands for `scan[0]/parse`, `scan[1]/parse` and so on.
A *key* is an id with its indexes filled in, and names one step of a run and its output. Ids with
a last part in brackets, such as `load/(start)`, belong to helper nodes that users did not write.
"""

from __future__ import annotations

import re
from collections.abc import Callable

from msgspec import Struct, field

from dagrun.model.actions import NodeAction, Rewrite
from dagrun.model.expressions import Expr
from dagrun.model.options import Options
from dagrun.model.pipeline import Condition, Env
from dagrun.model.pools import Pool

# Values that a run has from its start.
INPUT_KEY = "(input)"
PARAM_PREFIX = "(param)/"
CONSTANT_PREFIX = "(constant)/"
CODE_KEY = "(code)"
PLAN_KEY = "(plan)"
_GIVEN = (INPUT_KEY, PARAM_PREFIX, CONSTANT_PREFIX, CODE_KEY, PLAN_KEY)
# Among a node's inputs, this has its steps run in spite of the memo. Any coordinator passes it on.
SKIP_MEMO_KEY = CONSTANT_PREFIX + "skip-memo"

OUTPUT_KEY = "(output)"  # the helper that makes the run's output, unless that is one step's

EACH = "[*]"
ITEM_SUFFIX = "/(item)"
_INDEX = re.compile(r"\[\d+\]")


def template_of(key: str) -> str:
    return _INDEX.sub(EACH, key)


def filled_in(node_id: str, key: str) -> str:
    """An id with the indexes that `key` has."""
    for index in _INDEX.findall(key):
        node_id = node_id.replace(EACH, index, 1)
    return node_id


def local_key(node_id: str) -> str:
    """The part of an id that follows the key of the map instance that it is in."""
    return node_id.rpartition(EACH)[2]


def is_given(key: str) -> bool:
    """Whether a run has this value from its start, so that no step makes it."""
    return key.startswith(_GIVEN)


def is_helper(key: str) -> bool:
    return key.endswith(")")


def owner_of(key: str) -> str:
    """The step that a helper node is part of. For any other key, the key itself."""
    return (key.rpartition("/")[0] or key) if is_helper(key) else key


def is_within(key: str, step: str) -> bool:
    """Whether `key` is this step, one of its instances, or a step nested in it."""
    return key == step or (key.startswith(step) and key[len(step)] in "/[")


class Work(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """The part of a node that a slot carries out."""

    action: NodeAction
    when: Condition | None = None
    env: Env = ()
    cast: tuple[str, str] | None = None  # the type that the output must take, and what to call it
    cwd: Expr | None = None  # only on a command or a script
    # Only on a memoized step. On any other, paths have done their job once the edges are made.
    reads: tuple[Expr, ...] = ()
    writes: tuple[Expr, ...] = ()
    # The id that its idempotency key is made from, if a resume has changed whose id is whose.
    alias: str | None = None

    def rewritten(self, rewrite: Rewrite) -> Work:
        """A copy in which `rewrite` has replaced each expression."""
        action, when, env = self.action.rewritten(rewrite), self.when, self.env
        if when:
            when = Condition(rewrite(when.expr), when.text)
        if env:
            env = tuple([(name, rewrite(value)) for name, value in env])
        return Work(
            action=action,
            when=when,
            env=env,
            cast=self.cast,
            cwd=self.cwd and rewrite(self.cwd),
            reads=self.reads and tuple(map(rewrite, self.reads)),
            writes=self.writes and tuple(map(rewrite, self.writes)),
            alias=self.alias,
        )


class Edge(Struct, frozen=True, array_like=True, gc=False):
    """A node waits for `parent`, and is skipped if the parent ends without what it needs."""

    parent: int
    reads: bool  # it takes the parent's output
    needs_output: bool  # it is skipped if the parent's condition was false
    needs_success: bool  # it is skipped if the parent failed, or was skipped for a failure
    why: str


class Node(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    id: str
    work: Work
    options: int  # an index into `Graph.options`, since most nodes share theirs
    edges: tuple[Edge, ...] = ()
    wave: int = 0
    map: int | None = None  # the innermost map that it is in, as an index into `Graph.maps`
    inputs: tuple[str, ...] = ()  # the keys of the parameters, input and constants that it reads
    items: tuple[int, ...] = ()  # the depths of the maps whose item it reads


class Map(Struct, frozen=True, array_like=True, gc=False):
    """A `for_each`: `split` makes the items, `result` ends an instance, `gather` ends the map."""

    split: int
    result: int
    gather: int


class Graph(Struct, frozen=True):
    """Nodes are in the plan's order, so a parent always comes before its children."""

    name: str
    nodes: tuple[Node, ...]
    options: tuple[Options, ...]
    output: int
    maps: tuple[Map, ...] = ()
    pools: tuple[Pool, ...] = ()
    stages: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    keeps_named_steps: bool = False  # the outputs of the steps that the output names stay readable
    closures: dict[str, str] = field(default_factory=dict)  # by task: a digest of its bound values

    def depths(self) -> list[int]:
        """How many maps each node is in."""
        depths: list[int] = []
        for node in self.nodes:
            depths.append(0 if node.map is None else depths[self.maps[node.map].split] + 1)
        return depths

    def blocks(self) -> dict[int | None, list[int]]:
        """The nodes that are right in each map, and under None those that are in no map."""
        blocks: dict[int | None, list[int]] = {}
        for index, node in enumerate(self.nodes):
            blocks.setdefault(node.map, []).append(index)
        return blocks

    def sort_key(self) -> Callable[[str], list[int]]:
        """Order keys as the plan does, and the instances of a map by their index."""
        position = {node.id: index for index, node in enumerate(self.nodes)}
        split_of = {self.nodes[m.gather].id: m.split for m in self.maps}

        def sort_key(key: str) -> list[int]:
            path = []
            for index in _INDEX.finditer(key):
                path += [split_of[template_of(key[: index.start()])], int(index[0][1:-1])]
            return [*path, position.get(template_of(key), len(position))]

        return sort_key

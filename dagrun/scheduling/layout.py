"""A graph arranged for quick lookups, and the live steps that are stamped out from it."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from dagrun.model.graph import Edge, Graph, Node, is_helper, local_key
from dagrun.model.pipeline import Call, Command, Options, Shell, task_name
from dagrun.model.plan import cache_targets
from dagrun.model.records import StepRecord
from dagrun.model.work import DEFAULT_QUEUE

COMMANDS = "(commands)"


class Lane(NamedTuple):
    """What a step needs before it can start. Steps of one lane are blocked together."""

    queue: str | None  # None: any worker will do
    pool: str | None
    skill: str | None  # a task's name, or COMMANDS
    is_shipped: bool  # the task's code comes with the run


@dataclass(slots=True, eq=False)
class Shape:
    """What all the steps of one node have in common."""

    node: Node
    options: Options
    key: str
    depth: int
    place: int  # among the nodes of its block
    lane: Lane
    task: str  # the name that its durations are filed under; empty unless it calls a task
    is_helper: bool
    is_cached: bool
    parents: list[tuple[Shape, Edge]] = field(default_factory=list)
    children: list[int] = field(default_factory=list)  # places, in the same block
    waits_for: int = 0
    readers: int = 0
    body: Block | None = None  # on a split
    is_kept: bool = False
    rank: int = 0
    seconds: float | None = None  # how long it took, in this run or an earlier one
    outstanding: int = 0  # its steps that have not ended


@dataclass(slots=True, eq=False)
class Block:
    """The nodes at the top of a graph, or those in the body of one map."""

    shapes: list[Shape] = field(default_factory=list)
    result: Shape = field(init=False)
    gather: Shape = field(init=False)


def lay_out(graph: Graph, shipped: frozenset[str], keep_all: bool) -> tuple[Block, list[Shape]]:
    """Return the top block, and every node's shape in the graph's order."""
    top, bodies = Block(), [Block() for _ in graph.maps]
    cached = cache_targets(graph)
    shapes: list[Shape] = []
    kinds: dict[tuple[int, str | None], tuple[Lane, str]] = {}
    for index, node in enumerate(graph.nodes):
        options, skill = graph.options[node.options], _skill(node)
        if (kind := kinds.get((node.options, skill))) is None:
            lane = Lane(
                options.queue or (skill and DEFAULT_QUEUE), options.pool, skill, skill in shipped
            )
            task = task_name(skill) if skill and skill != COMMANDS else ""
            kind = kinds[node.options, skill] = (lane, task)
        if node.map is None:
            block, depth = top, 0
        else:
            block, depth = bodies[node.map], shapes[graph.maps[node.map].split].depth + 1
        key, helper, place = local_key(node.id), is_helper(node.id), len(block.shapes)
        shape = Shape(node, options, key, depth, place, *kind, helper, index in cached)
        for edge in node.edges:
            parent = shapes[edge.parent]
            if parent.depth <= depth:  # a gather follows its instances by counting them
                shape.parents.append((parent, edge))
            if parent.depth == depth:
                parent.children.append(place)
                parent.readers += edge.reads
                shape.waits_for += 1
        shapes.append(shape)
        block.shapes.append(shape)

    for shape in shapes:
        shape.is_kept = not shape.is_helper and bool(
            keep_all or shape.options.keep or not shape.readers
        )
    shapes[graph.output].is_kept = True
    for map, body in zip(graph.maps, bodies, strict=True):
        shapes[map.split].body = body
        body.result, body.gather = shapes[map.result], shapes[map.gather]
        body.gather.waits_for += 1
        body.result.readers += 1  # the gather, which releases all instances at once
    return top, shapes


def _skill(node: Node) -> str | None:
    action = node.work.action
    if isinstance(action, Call):
        return action.task
    return COMMANDS if isinstance(action, Command | Shell) else None


class Phase(Enum):
    PENDING = auto()
    BACKOFF = auto()
    READY = auto()
    SENT = auto()
    ENDED = auto()


class Step:
    """One step of a run."""

    __slots__ = (
        "expansion", "frame", "is_suspect", "key", "phase", "readers", "ready_at", "record",
        "shape", "turn", "waits_for",
    )  # fmt: skip

    def __init__(self, shape: Shape, frame: Frame) -> None:
        self.shape = shape
        self.frame = frame
        self.key = frame.key + shape.key
        self.phase = Phase.PENDING
        self.waits_for = shape.waits_for
        self.readers = shape.readers
        self.record: StepRecord | None = None
        self.ready_at = 0.0
        self.turn = 0  # the order in which steps first became ready
        self.is_suspect = False  # it may have killed a process, so it travels alone
        self.expansion: Expansion | None = None  # on a gather

    def parent(self, shape: Shape) -> Step:
        frame = self.frame if shape.depth == self.shape.depth else self.frame.outer[shape.depth]
        return frame.steps[shape.place]


class Frame:
    """The steps of the top block, or of one instance of a map."""

    __slots__ = ("expansion", "index", "key", "keys", "outer", "steps", "unfinished")

    def __init__(self, block: Block, expansion: Expansion | None = None, index: int = 0) -> None:
        self.expansion = expansion
        self.index = index
        self.key = ""
        self.outer: tuple[Frame, ...] = ()  # by depth
        self.keys: tuple[str, ...] = ()  # of the instances that it is in, itself last
        if expansion:
            around = expansion.gather.frame
            self.key = f"{expansion.gather.key}[{index}]"
            self.outer, self.keys = (*around.outer, around), (*around.keys, self.key)
        self.steps: list[Step] = [Step(shape, self) for shape in block.shapes]
        self.unfinished = len(self.steps)


@dataclass(slots=True, eq=False)
class Expansion:
    """A map whose items are known. Instances are opened a window at a time."""

    body: Block
    gather: Step
    total: int
    opened: int = 0
    open: dict[int, Frame] = field(default_factory=dict)
    filtered: list[int] = field(default_factory=list)
    blocked_by: str | None = None

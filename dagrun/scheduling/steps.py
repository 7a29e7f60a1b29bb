"""A run's steps as its machine holds them.

Each node of the graph has one `StepTemplate`. It has one `StepState` at the top of the graph, or
one for each instance of the map that it is in.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from dagrun.model.actions import COMMANDS, task_name
from dagrun.model.batches import DEFAULT_QUEUE, ExecutionInfo
from dagrun.model.graph import Edge, Graph, Node, is_helper, local_key
from dagrun.model.options import Options
from dagrun.model.outputs import named_in_output
from dagrun.model.plan import cache_targets
from dagrun.model.records import StepRecord


class Requirements(NamedTuple):
    """What a step needs before it can start. Steps with equal requirements wait together."""

    queue: str | None  # None: any worker will do
    pool: str | None
    required_task: str | None  # a task's name, or COMMANDS
    is_shipped: bool  # the task's code comes with the run
    format: int  # the run's, which a worker must be able to read
    concurrency: int = 1  # how many such steps one slot may run at once
    group: str = ""  # only steps of one group may be in a slot together

    @property
    def shares_slot(self) -> bool:
        return self.concurrency > 1


@dataclass(slots=True, eq=False)
class StepTemplate:
    """What all the steps of one node have in common."""

    node: Node
    options: Options
    key: str  # what follows the key of the instance
    depth: int  # how many maps it is in
    index: int  # among the nodes of its block
    requirements: Requirements
    task: str  # the name that its durations are filed under; empty unless it calls a task
    is_helper: bool
    is_cached: bool
    parents: list[tuple[StepTemplate, Edge]] = field(default_factory=list)
    children: list[int] = field(default_factory=list)  # their indexes, in the same block
    waits_for: int = 0  # how many parents must end first
    readers: int = 0  # how many children read its output
    body: Block | None = None  # on a split
    is_kept: bool = False
    held_by: StepTemplate | None = None  # the run's output, if this is kept only as a part of it
    rank: int = 0  # lower starts first
    seconds: float | None = None  # how long it took, in this run or an earlier one
    outstanding: int = 0  # its steps that have not ended


@dataclass(slots=True, eq=False)
class Block:
    """The nodes at the top of a graph, or those in the body of one map."""

    templates: list[StepTemplate] = field(default_factory=list)
    result: StepTemplate = field(init=False)
    gather: StepTemplate = field(init=False)


def lay_out(
    graph: Graph, execution: ExecutionInfo, keep_all: bool, *, shares_slots: bool = True
) -> tuple[Block, list[StepTemplate]]:
    """Return the top block, and every node's template in the graph's order."""
    top, bodies = Block(), [Block() for _ in graph.maps]
    cached = cache_targets(graph)
    templates: list[StepTemplate] = []
    # Nodes with the same options and task share these objects, which saves time and memory.
    shared: dict[tuple[int, str | None], tuple[Requirements, str]] = {}
    for index, node in enumerate(graph.nodes):
        options, required_task = graph.options[node.options], node.work.action.required_task
        if (alike := (node.options, required_task)) not in shared:
            shared[alike] = _requirements_and_task(options, required_task, execution, shares_slots)
        requirements, task = shared[alike]
        if node.map is None:
            block, depth = top, 0
        else:
            block, depth = bodies[node.map], templates[graph.maps[node.map].split].depth + 1
        template = StepTemplate(
            node=node,
            options=options,
            key=local_key(node.id),
            depth=depth,
            index=len(block.templates),
            requirements=requirements,
            task=task,
            is_helper=is_helper(node.id),
            is_cached=index in cached,
        )
        for edge in node.edges:
            parent = templates[edge.parent]
            if parent.depth <= depth:  # a gather follows its instances by counting them
                template.parents.append((parent, edge))
            if parent.depth == depth:
                parent.children.append(template.index)
                parent.readers += edge.reads
                template.waits_for += 1
        templates.append(template)
        block.templates.append(template)

    for template in templates:
        template.is_kept = not template.is_helper and bool(
            keep_all or template.options.keep or not template.readers
        )
    output, named = templates[graph.output], named_in_output(graph)
    output.is_kept = True
    for template, _ in output.parents:
        if template.node.id in named and not template.is_kept:
            template.is_kept = True
            template.held_by = None if named[template.node.id] is None else output
    for map, body in zip(graph.maps, bodies, strict=True):
        templates[map.split].body = body
        body.result, body.gather = templates[map.result], templates[map.gather]
        body.gather.waits_for += 1
        body.result.readers += 1  # the gather, which releases all instances at once
    return top, templates


def _requirements_and_task(
    options: Options, required_task: str | None, execution: ExecutionInfo, shares_slots: bool
) -> tuple[Requirements, str]:
    concurrency = (options.concurrency or 1) if required_task and shares_slots else 1
    is_shipped = required_task in execution.shipped
    requirements = Requirements(
        queue=options.queue or (required_task and DEFAULT_QUEUE),
        pool=options.pool,
        required_task=required_task,
        is_shipped=is_shipped,
        format=execution.format,
        concurrency=concurrency,
        # A slot can hold the globals of only one run's shipped code at a time.
        group=execution.generation if is_shipped and concurrency > 1 else "",
    )
    task = task_name(required_task) if required_task and required_task != COMMANDS else ""
    return requirements, task


class Phase(Enum):
    PENDING = auto()  # a parent has yet to end
    BACKOFF = auto()  # it waits for its next retry
    READY = auto()  # it waits for a slot
    SENT = auto()  # it is in a batch that is out
    ENDED = auto()


class StepState:
    """One step of a run."""

    __slots__ = (
        "instance",
        "is_suspect",
        "key",
        "map_state",
        "phase",
        "readers",
        "ready_at",
        "record",
        "requirements",
        "sequence",
        "template",
        "waits_for",
    )

    def __init__(self, template: StepTemplate, instance: Instance) -> None:
        self.template = template
        self.requirements = template.requirements  # until it is suspected of a crash
        self.instance = instance
        self.key = instance.key + template.key
        self.phase = Phase.PENDING
        self.waits_for = template.waits_for
        self.readers = template.readers
        self.record: StepRecord | None = None
        self.ready_at = 0.0
        self.sequence = 0  # the order in which steps first became ready
        self.is_suspect = False  # it may have killed a process, so it gets a batch of its own
        self.map_state: MapState | None = None  # on a gather

    def parent(self, template: StepTemplate) -> StepState:
        instance = (
            self.instance
            if template.depth == self.template.depth
            else self.instance.outer[template.depth]
        )
        return instance.steps[template.index]


class Instance:
    """The steps of the top block, or of one instance of a map."""

    __slots__ = ("index", "key", "keys", "map_state", "outer", "steps", "unfinished")

    def __init__(self, block: Block, map_state: MapState | None = None, index: int = 0) -> None:
        self.map_state = map_state
        self.index = index
        self.key = ""
        self.outer: tuple[Instance, ...] = ()  # by depth
        self.keys: tuple[str, ...] = ()  # of the instances that it is in, itself last
        if map_state:
            around = map_state.gather.instance
            self.key = f"{map_state.gather.key}[{index}]"
            self.outer, self.keys = (*around.outer, around), (*around.keys, self.key)
        self.steps: list[StepState] = [StepState(template, self) for template in block.templates]
        self.unfinished = len(self.steps)


@dataclass(slots=True, eq=False)
class MapState:
    """A map whose items are known. Instances are opened a window at a time."""

    body: Block
    gather: StepState
    total: int
    opened: int = 0
    open: dict[int, Instance] = field(default_factory=dict)
    filtered: list[int] = field(default_factory=list)  # the instances whose condition was false
    blocked_by: str | None = None  # why the gather will be skipped

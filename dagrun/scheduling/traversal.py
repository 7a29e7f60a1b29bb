"""The bookkeeping of a run's graph: who waits for whom, which maps are open, what can go."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence

from dagrun.model.graph import ITEM_SUFFIX, owner_of
from dagrun.model.records import StepRecord
from dagrun.scheduling.steps import Block, Instance, MapState, Phase, StepState

# Instances of one map that exist at once. This keeps a map of any size small in memory.
WINDOW = 4096


class Traversal:
    """Steps come out of `due` once their parents have ended, and are given back to `end`."""

    def __init__(
        self, top: Block, on_created: Callable[[Sequence[StepState]], None], *, keep_all: bool
    ) -> None:
        self.due: deque[StepState] = deque()
        self.released: list[str] = []
        self.counts: Counter[str] = Counter()
        self.window: float = WINDOW
        self._on_created = on_created
        self._keep_all = keep_all
        self._maps: dict[MapState, None] = {}
        # The inputs of the steps that a resume may run: teardowns, and those failed or blocked.
        self._wanted_by_resume: set[str] = set()
        self._held_for_resume: list[str] = []
        self._top = Instance(top)
        self._count_expected(top, 1)

    def start(self) -> None:
        self._open(self._top)

    def dismantle(self) -> None:
        self._top.steps = []  # steps and instances point at each other
        self._on_created = lambda steps: None

    @property
    def is_over(self) -> bool:
        return not self._top.unfinished

    def live_steps(self) -> Iterator[StepState]:
        yield from self._top.steps
        for map_state in self._maps:
            for instance in map_state.open.values():
                yield from instance.steps

    def end(self, step: StepState, record: StepRecord) -> None:
        template, instance = step.template, step.instance
        step.phase, step.record = Phase.ENDED, record
        template.outstanding -= 1
        if not template.is_helper:
            self.counts[record.status] += 1
        if record.status == "succeeded" and not (step.readers or template.is_kept):
            self.released.append(step.key)
        if blocks(record) or template.options.always:
            self._wanted_by_resume.update(_inputs_of(step))
        self._release_inputs(step)
        for index in template.children:
            self._unblock(instance.steps[index])
        if template.body:
            self._expand(template.body, instance, record)
        instance.unfinished -= 1
        if not instance.unfinished and instance.map_state:
            self._close(instance, instance.map_state)

    def open_instances(self, reason_not_to_open: Callable[[StepState], str | None]) -> bool:
        """Fill each map's window, unless there is a reason not to.

        Return whether any step became due.
        """
        for map_state in list(self._maps):
            left = map_state.total - map_state.opened
            if left and len(map_state.open) < self.window:
                if reason := reason_not_to_open(map_state.gather):
                    map_state.blocked_by = map_state.blocked_by or reason
                    self._count_expected(map_state.body, -left)
                    map_state.opened = map_state.total
                while map_state.opened < map_state.total and len(map_state.open) < self.window:
                    instance = Instance(map_state.body, map_state, map_state.opened)
                    map_state.open[instance.index] = instance
                    map_state.opened += 1
                    self._open(instance)
            if not map_state.open:
                del self._maps[map_state]
                self._unblock(map_state.gather)
        return bool(self.due)

    def release_held(self) -> None:
        """The run has succeeded, despite `warn` failures, so no resume will want their inputs.

        What the run's output holds whole need not be stored a second time.
        """
        self.released += self._held_for_resume
        self.released += [
            step.key
            for step in self._top.steps
            if (holder := step.template.held_by)
            and (record := self._top.steps[holder.index].record)
            and record.status == "succeeded"
        ]

    def _open(self, instance: Instance) -> None:
        self._on_created(instance.steps)
        self.due.extend([step for step in instance.steps if not step.waits_for])

    def _unblock(self, step: StepState) -> None:
        step.waits_for -= 1
        if not step.waits_for:
            self.due.append(step)

    def _count_expected(self, block: Block, times: int) -> None:
        for template in block.templates:
            template.outstanding += times
        self.counts["total"] += times * sum(not template.is_helper for template in block.templates)

    def _expand(self, body: Block, instance: Instance, split: StepRecord) -> None:
        gather = instance.steps[body.gather.index]
        gather.map_state = MapState(body, gather, split.items)
        self._maps[gather.map_state] = None
        self._count_expected(body, split.items)

    def _close(self, instance: Instance, map_state: MapState) -> None:
        result = instance.steps[map_state.body.result.index]
        assert result.record is not None
        if blocks(result.record):
            map_state.blocked_by = map_state.blocked_by or cause(result, result.record)
        elif result.record.status == "skipped":
            map_state.filtered.append(instance.index)
        self._release(instance.key + ITEM_SUFFIX)
        del map_state.open[instance.index]
        instance.steps = []  # steps and instances point at each other

    def _release_inputs(self, step: StepState) -> None:
        for template, edge in step.template.parents:
            if edge.reads and template.depth == step.template.depth:
                parent = step.instance.steps[template.index]
                parent.readers -= 1
                if not (parent.readers or template.is_kept):
                    self._release(parent.key)
        if step.map_state and not self._keep_all:
            assert step.record is not None
            keys = self._held_for_resume if blocks(step.record) else self.released
            keys += [f"{step.key}[{index}]" for index in range(step.map_state.total)]

    def _release(self, key: str) -> None:
        (self._held_for_resume if key in self._wanted_by_resume else self.released).append(key)


def _inputs_of(step: StepState) -> Iterator[str]:
    yield from (step.parent(template).key for template, edge in step.template.parents if edge.reads)
    yield from (instance + ITEM_SUFFIX for instance in step.instance.keys)


def blocks(record: StepRecord) -> bool:
    """Whether a step ended in a way that holds up those that need it."""
    return record.blocks or record.status in ("failed", "cancelled")


def cause(step: StepState, record: StepRecord) -> str:
    """Why a step's dependants are skipped. It names the first step that failed or was skipped."""
    if record.status != "failed" and (record.blocks or step.template.is_helper):
        return record.reason or ""
    verb = {"failed": "failed", "cancelled": "was cancelled"}.get(record.status, "was skipped")
    return f"step {owner_of(step.key)!r} {verb}"


def reason_to_skip(step: StepState) -> StepRecord | None:
    """The record of a step that its ended parents rule out. A failure outranks a condition."""
    skip = None
    for template, edge in step.template.parents:
        parent = step.parent(template)
        record = parent.record
        if record is None or record.status == "succeeded" or parent.phase is not Phase.ENDED:
            continue
        if not blocks(record):
            if edge.needs_output and skip is None:
                skip = StepRecord("skipped", reason=cause(parent, record))
        elif edge.needs_success:
            return StepRecord("skipped", reason=cause(parent, record), blocks=True)
    if step.map_state and step.map_state.blocked_by:
        return StepRecord("skipped", reason=step.map_state.blocked_by, blocks=True)
    return skip

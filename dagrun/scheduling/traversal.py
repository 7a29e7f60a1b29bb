"""The bookkeeping of a run's graph: who waits for whom, which maps are open, what can go."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence

from dagrun.model.graph import ITEM_SUFFIX, owner_of
from dagrun.model.records import StepRecord
from dagrun.scheduling.layout import Block, Expansion, Frame, Phase, Step

# Instances of one map that exist at once. This keeps a map of any size small in memory.
WINDOW = 4096


class Traversal:
    """Steps come out of `due` once their parents have ended, and are given back to `end`."""

    def __init__(
        self, top: Block, on_created: Callable[[Sequence[Step]], None], *, keep_all: bool
    ) -> None:
        self.due: deque[Step] = deque()
        self.released: list[str] = []
        self.counts: Counter[str] = Counter()
        self.window: float = WINDOW
        self._on_created = on_created
        self._keep_all = keep_all
        self._expansions: dict[Expansion, None] = {}
        # A resume runs whatever did not get its turn, and will want its inputs.
        self._wanted_by_resume: set[str] = set()
        self._spared: list[str] = []
        self._top = Frame(top)
        self._expect(top, 1)

    def start(self) -> None:
        self._open(self._top)

    def dismantle(self) -> None:
        self._top.steps = []  # steps and frames point at each other
        self._on_created = lambda steps: None

    @property
    def is_over(self) -> bool:
        return not self._top.unfinished

    def live_steps(self) -> Iterator[Step]:
        yield from self._top.steps
        for expansion in self._expansions:
            for frame in expansion.open.values():
                yield from frame.steps

    def end(self, step: Step, record: StepRecord) -> None:
        shape, frame = step.shape, step.frame
        step.phase, step.record = Phase.ENDED, record
        shape.outstanding -= 1
        if not shape.is_helper:
            self.counts[record.status] += 1
        if record.status == "succeeded" and not (step.readers or shape.is_kept):
            self.released.append(step.key)
        if blocks(record):
            self._wanted_by_resume.update(_inputs_of(step))
        self._release_inputs(step)
        for place in shape.children:
            self._unblock(frame.steps[place])
        if shape.body:
            self._expand(shape.body, frame, record)
        frame.unfinished -= 1
        if not frame.unfinished and frame.expansion:
            self._close(frame, frame.expansion)

    def open_instances(self, obstacle: Callable[[Step], str | None]) -> bool:
        """Fill each map's window, unless it has an obstacle. Say whether any step became due."""
        for expansion in list(self._expansions):
            left = expansion.total - expansion.opened
            if left and len(expansion.open) < self.window:
                if reason := obstacle(expansion.gather):
                    expansion.blocked_by = expansion.blocked_by or reason
                    self._expect(expansion.body, -left)
                    expansion.opened = expansion.total
                while expansion.opened < expansion.total and len(expansion.open) < self.window:
                    frame = Frame(expansion.body, expansion, expansion.opened)
                    expansion.open[frame.index] = frame
                    expansion.opened += 1
                    self._open(frame)
            if not expansion.open:
                del self._expansions[expansion]
                self._unblock(expansion.gather)
        return bool(self.due)

    def forgo_resume(self) -> None:
        """Release what was held for steps whose failure the run has borne."""
        self.released += self._spared

    def _open(self, frame: Frame) -> None:
        self._on_created(frame.steps)
        self.due.extend([step for step in frame.steps if not step.waits_for])

    def _unblock(self, step: Step) -> None:
        step.waits_for -= 1
        if not step.waits_for:
            self.due.append(step)

    def _expect(self, block: Block, times: int) -> None:
        for shape in block.shapes:
            shape.outstanding += times
        self.counts["total"] += times * sum(not shape.is_helper for shape in block.shapes)

    def _expand(self, body: Block, frame: Frame, split: StepRecord) -> None:
        gather = frame.steps[body.gather.place]
        gather.expansion = Expansion(body, gather, split.items)
        self._expansions[gather.expansion] = None
        self._expect(body, split.items)

    def _close(self, frame: Frame, expansion: Expansion) -> None:
        result = frame.steps[expansion.body.result.place]
        assert result.record is not None
        if blocks(result.record):
            expansion.blocked_by = expansion.blocked_by or cause(result, result.record)
        elif result.record.status == "skipped":
            expansion.filtered.append(frame.index)
        self._release(frame.key + ITEM_SUFFIX)
        del expansion.open[frame.index]
        frame.steps = []  # steps and frames point at each other

    def _release_inputs(self, step: Step) -> None:
        for shape, edge in step.shape.parents:
            if edge.reads and shape.depth == step.shape.depth:
                parent = step.frame.steps[shape.place]
                parent.readers -= 1
                if not (parent.readers or shape.is_kept):
                    self._release(parent.key)
        if step.expansion and not self._keep_all:
            assert step.record is not None
            keys = self._spared if blocks(step.record) else self.released
            keys += [f"{step.key}[{index}]" for index in range(step.expansion.total)]

    def _release(self, key: str) -> None:
        (self._spared if key in self._wanted_by_resume else self.released).append(key)


def _inputs_of(step: Step) -> Iterator[str]:
    yield from (step.parent(shape).key for shape, edge in step.shape.parents if edge.reads)
    yield from (instance + ITEM_SUFFIX for instance in step.frame.keys)


def blocks(record: StepRecord) -> bool:
    """Whether a step ended in a way that holds up those that need it."""
    return record.blocks or record.status in ("failed", "cancelled")


def cause(step: Step, record: StepRecord) -> str:
    """Why a step's dependants are skipped. It names the step where the trouble began."""
    if record.status != "failed" and (record.blocks or step.shape.is_helper):
        return record.reason or ""
    verb = {"failed": "failed", "cancelled": "was cancelled"}.get(record.status, "was skipped")
    return f"step {owner_of(step.key)!r} {verb}"


def reason_to_skip(step: Step) -> StepRecord | None:
    """The record of a step that its ended parents rule out. A failure outranks a condition."""
    skip = None
    for shape, edge in step.shape.parents:
        parent = step.parent(shape)
        record = parent.record
        if record is None or record.status == "succeeded" or parent.phase is not Phase.ENDED:
            continue
        if not blocks(record):
            if edge.needs_output and skip is None:
                skip = StepRecord("skipped", reason=cause(parent, record))
        elif edge.needs_success:
            return StepRecord("skipped", reason=cause(parent, record), blocks=True)
    if step.expansion and step.expansion.blocked_by:
        return StepRecord("skipped", reason=step.expansion.blocked_by, blocks=True)
    return skip

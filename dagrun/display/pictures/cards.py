"""The card that stands for a box in a graph: what it says, how large it is, and its drawing."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import ceil
from typing import assert_never

from dagrun.display.pictures.canvas import NAME, SMALL, at, icon, rect, text, tooltip
from dagrun.display.pictures.history import RunHistory, describe_tally, tally, without_maps
from dagrun.display.pictures.labels import TIMES, fit, short_name, some, split_path, width_of
from dagrun.display.pictures.layout import Point, Rect
from dagrun.display.pictures.markup import Markup, join, tag
from dagrun.display.pictures.outline import Box
from dagrun.display.text import counted, duration
from dagrun.model.plan import PlannedStep
from dagrun.model.records import StepStatus
from dagrun.model.result import StepResult

_PADDING = 12
_ICON = 22
_LINE = 15
_NARROWEST_TEXT = 56
_WIDEST_TEXT = 210
_STAGE_END_SIZE = 20
_BOLD = 1.06

CACHE_MARK = join(
    [
        tag("circle", r=9, class_="mark"),
        tag(
            "path",
            d="M-4-3a4 1.8 0 0 1 8 0v6a4 1.8 0 0 1-8 0zm0 0a4 1.8 0 0 0 8 0m-8 3a4 1.8 0 0 0 8 0",
            class_="drum",
        ),
    ]
)


@dataclass(frozen=True)
class Card:
    """One box of a graph, ready to draw.

    `lines` are the texts under the name, each with its CSS class, and `details` is the tooltip.
    `count` is how many steps the card stands for, and `shares` is how many are in each state.
    """

    box: Box
    name: str
    lines: tuple[tuple[str, str], ...]
    details: tuple[str, ...]
    count: int | None
    state: StepStatus | None = None
    shares: dict[StepStatus, int] = field(default_factory=dict)

    @property
    def size(self) -> Point:
        if self.box.ends_stage:
            return _STAGE_END_SIZE, _STAGE_END_SIZE
        widths = [width_of(self.name, NAME * _BOLD), *(width_of(w, SMALL) for w, _ in self.lines)]
        width = self._indent + max(_NARROWEST_TEXT, *widths) + _PADDING
        return 2 * ceil(width / 2), 2 * ceil((34 + self._below_name) / 2)

    def draw(self, index: int, place: Rect) -> Markup:
        body = self._stage_end(place) if self.box.ends_stage else self._face(place)
        style = f"step {self.state or 'planned'}"
        return at(place.x, place.y, tooltip(*self.details), body, class_=style, data_box=index)

    @property
    def _indent(self) -> int:
        return _PADDING + (_ICON if self.state else 0)

    @property
    def _below_name(self) -> int:
        return _LINE * len(self.lines) + (9 if len(self.shares) > 1 else 0)

    def _stage_end(self, place: Rect) -> Markup:
        x, y = place.width / 2, place.height / 2
        ring = tag("circle", cx=x, cy=y, r=_STAGE_END_SIZE / 2, class_="sheet")
        centre = tag("circle", cx=x, cy=y, r=4, class_="disc")
        return join([ring, icon(self.state, x, y) if self.state else centre])

    def _face(self, place: Rect) -> Markup:
        width, height = place.width, place.height
        y = (height - self._below_name) / 2 + 4.5
        parts = [sheets(width, height, stacked=self.box.repeats, dashed=bool(self.box.conditions))]
        if self.state:
            parts.append(icon(self.state, _PADDING + 7, y - 4.5))
        parts.append(text(self.name, self._indent, y, "name"))
        for words, style in self.lines:
            y += _LINE
            parts.append(text(words, self._indent, y, style))
        if len(self.shares) > 1:
            parts.append(at(self._indent, y + 7, self._bar(width - self._indent - _PADDING)))
        if self.count is not None:
            parts.append(at(width - (24 if self.box.cache_target else 8), -1, pill(self.count)))
        if self.box.cache_target:
            parts.append(at(width - 11, -1, CACHE_MARK))
        return join(parts)

    def _bar(self, width: float) -> Markup:
        """A bar split by state. Each part has a minimum width, so that a rare failure shows."""
        least, total = 5, sum(self.shares.values())
        parts, x = [], 0.0
        for state, count in self.shares.items():
            share = least + (width - least * len(self.shares)) * count / total
            parts.append(rect(x, 0, share - 1, 4, f"solid {state}", 1))
            x += share
        return join(parts)


def sheets(width: float, height: float, *, stacked: bool = False, dashed: bool = False) -> Markup:
    """A card's outline. A map has more cards behind it."""
    radius, step = (7, 3) if height > 20 else (3, 2)
    behind = [(2 * step, 2 * step), (step, step)] if stacked else []
    return join(
        [
            (rect(x, y, width, height, "sheet", radius) for x, y in behind),
            rect(0, 0, width, height, "sheet dashed" if dashed else "sheet", radius),
            rect(0, 0, width, height, "tint", radius),
        ]
    )


def pill(count: int | str) -> Markup:
    """A badge with a count. Its right edge is at the origin."""
    words = f"{TIMES}{count:,}" if isinstance(count, int) else TIMES + count
    width = width_of(words, SMALL) + 10
    return join(
        [rect(-width, -8, width, 16, "pill", 8), text(words, -width / 2, 4, "count", "middle")]
    )


def action_label(step: PlannedStep) -> str:
    """What the step does, in a few words."""
    if step.id == step.stage:
        return "end of the stage"
    if _ends_pipeline(step):
        return "end of the map" if step.for_each else "end of the pipeline"
    return step.task or step.kind


def _ends_pipeline(step: PlannedStep) -> bool:
    """Whether the step only marks the end of a nested pipeline, and does no work itself."""
    match step.kind:
        case "pipeline":
            return True
        case "task" | "command" | "shell" | "value" | "check" | "log":
            return False
        case _:
            assert_never(step.kind)


def plan_card(box: Box) -> Card:
    labels = list(dict.fromkeys(map(action_label, box.steps)))
    caption = labels[0] if len(labels) == 1 else counted(len(labels), "task")
    if caption.rpartition(".")[2] == box.name.rpartition("/")[2]:
        caption = ""
    if any(step.for_each and not _ends_pipeline(step) for step in box.steps):
        caption = f"for each · {caption}" if caption else "for each"
    return _card(box, caption, labels)


def run_card(box: Box, members: list[StepResult], history: RunHistory) -> Card:
    state, counted_steps = history.state_of(members), without_maps(members)
    shares = tally(counted_steps)
    is_many = box.is_group or any(step.id != box.name for step in members)
    caption = describe_tally(shares) if len(shares) > 1 else state
    if box.repeats and not is_many and state == "succeeded":
        caption = "no items"
    elif len(shares) == 1:
        if all(step.reused for step in counted_steps):
            caption = "reused"
        elif timing := history.timing(counted_steps):
            took = duration(timing[1])
            caption = took if state == "succeeded" else f"{state} · {took}"
        if not is_many and members[0].attempts > 1:
            caption += f" · {members[0].attempts} attempts"
    problem = next(filter(None, (step.error or step.reason for step in members)), None)
    card = _card(box, caption, [describe_tally(shares) if is_many else state, str(problem or "")])
    return replace(card, state=state, shares=shares, count=len(counted_steps) if is_many else None)


def _card(box: Box, caption: str, facts: list[str]) -> Card:
    name = box.name.removeprefix(f"{box.stage}/") if box.stage else box.name
    lines = [(caption, "caption"), *((f"if {when}", "condition") for when in box.conditions[:1])]
    place, name = split_path(name, _WIDEST_TEXT, NAME * _BOLD)
    if place:
        lines.insert(0, (f"in {short_name(place, _WIDEST_TEXT - 14, SMALL)}", "caption"))
    details = [
        *some([step.id for step in box.steps]),
        *(fact[:300] for fact in some(facts)),
        *(f"if {when}" for when in some(box.conditions)),
        "cache target" if box.cache_target else "",
    ]
    return Card(
        box=box,
        name=fit(name, _WIDEST_TEXT, NAME * _BOLD),
        lines=tuple((fit(words, _WIDEST_TEXT, SMALL), style) for words, style in lines if words),
        details=tuple(details),
        count=len(box.steps) if box.is_group else None,
    )

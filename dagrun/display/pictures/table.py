"""The data of a page's step table, which page.js turns into rows as they are needed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import msgspec
from msgspec import Struct

from dagrun.display.pictures.cards import action_label
from dagrun.display.pictures.flow import describe_flow, describe_stream, draw_flow
from dagrun.display.pictures.history import RunHistory, describe_tally, tally, without_maps
from dagrun.display.pictures.markup import Markup
from dagrun.display.pictures.outline import Box, PlanOutline
from dagrun.display.summaries import describe_reuse
from dagrun.display.text import counted, duration, printable
from dagrun.model.plan import Plan, PlannedStep
from dagrun.model.result import StepResult

_LONGEST_NOTE = 200
_MOST_FLOW_PICTURES = 500
_ALL_LOGS = 8_000_000
_SHORTEST_LOG = 500


class StepRow(Struct, omit_defaults=True):
    """`sections` are the headings and texts that a click shows; `flow` is SVG of our own."""

    id: str
    cells: list[str]
    state: str = ""
    sections: list[tuple[str, str]] = []
    flow: str = ""


class RowGroup(Struct):
    """The rows of one box of the outline. If there are several, they fold under `head`."""

    head: StepRow | None
    rows: list[StepRow]


class StepTable(Struct):
    """What page.js reads. Each column is a heading and a CSS class."""

    columns: list[tuple[str, str]]
    groups: list[RowGroup]

    def json(self) -> Markup:
        """With no `<` in it, nothing in the data can end the script element that holds it."""
        return Markup(msgspec.json.encode(self).decode().replace("<", "\\u003c"))


def plan_table(plan: Plan, plan_outline: PlanOutline) -> StepTable:
    parents: dict[str, list[str]] = {step_id: [] for step_id in plan.steps}
    children: dict[str, list[str]] = {step_id: [] for step_id in plan.steps}
    for edge in plan.edges:
        parents[edge.target].append(f"{edge.source}: {'; '.join(edge.reasons)}")
        children[edge.source].append(edge.target)
    wave_of = {step_id: number for number, wave in enumerate(plan.waves, 1) for step_id in wave}

    def row(step: PlannedStep) -> StepRow:
        marks = [
            "for each item" * step.for_each,
            f"if {step.when}" if step.when else "",
            "cache target" * step.cache_target,
        ]
        cells = [action_label(step), str(wave_of[step.id]), " · ".join(filter(None, marks))]
        sections = [
            ("Waits for", "\n".join(parents[step.id]) or "nothing"),
            ("Comes before", "\n".join(children[step.id])),
            ("Condition", step.when or ""),
        ]
        return _row(step.id, cells, sections=sections)

    groups = [
        RowGroup(_row(box.name, ["", "", ""]) if box.is_group else None, list(map(row, box.steps)))
        for box in plan_outline.boxes
    ]
    return StepTable([("Task", "word"), ("Wave", "figure"), ("Notes", "note")], groups)


@dataclass
class RunTableBuilder:
    history: RunHistory
    logs: Mapping[str, Sequence[str]]
    previews: Mapping[str, str]
    _flow_pictures: int = 0

    def build(self) -> StepTable:
        columns = [
            ("Status", "word"),
            ("Attempts", "figure"),
            ("Start", "figure"),
            ("Ran", "figure"),
            ("Worker", "word"),
            ("Notes", "note"),
        ]
        boxes = zip(self.history.outline.boxes, self.history.members, strict=True)
        groups = [
            RowGroup(self._head(box, steps), list(map(self._row, steps))) for box, steps in boxes
        ]
        groups += (RowGroup(None, [self._row(step)]) for step in self.history.unplanned)
        return StepTable(columns, groups)

    def _head(self, box: Box, members: list[StepResult]) -> StepRow | None:
        if len(members) < 2:
            return None
        steps, state = without_maps(members), self.history.state_of(members)
        workers = {step.worker for step in steps if step.worker}
        where = counted(len(workers), "worker") if len(workers) > 1 else next(iter(workers), "")
        flow = tuple(stream for step in steps for stream in step.flow)
        notes = [describe_tally(tally(steps)), describe_flow(flow)]
        cells = [state, *self._figures(steps), where, " · ".join(filter(None, notes))]
        return _row(box.name, cells, state)

    def _row(self, step: StepResult) -> StepRow:
        cells = [step.status, *self._figures([step]), step.worker or "", note_on(step)]
        picture = self._flow_picture(step)
        row = _row(step.id, cells, step.status, list(self._sections(step, bool(picture))))
        row.flow = picture
        return row

    def _flow_picture(self, step: StepResult) -> str:
        if not step.flow or self._flow_pictures >= _MOST_FLOW_PICTURES:
            return ""
        self._flow_pictures += 1
        drawing = draw_flow(step.flow)
        return str(drawing.embedded(describe_flow(step.flow))) if drawing else ""

    def _figures(self, steps: list[StepResult]) -> list[str]:
        timing = self.history.timing(steps)
        if timing is None:
            return ["", "", ""]
        attempts = sum(step.attempts for step in steps)
        return [f"{attempts:,}", f"+{duration(timing[0])}", duration(timing[1])]

    def _sections(self, step: StepResult, has_picture: bool) -> Iterator[tuple[str, str]]:
        yield "Reason", step.reason or ""
        if step.error:
            yield "Error", f"{step.error.type}: {step.error.message}"
            yield "Traceback", step.error.traceback
        yield "Attempts", "\n".join(self._attempts(step))
        for number, log in enumerate(self.logs.get(step.id, ()), 1):
            yield f"Log of attempt {number}", log if step.status == "failed" else self._tail(log)
        yield "Output", self.previews.get(step.id, "")
        yield "Flow", "" if has_picture else "\n".join(map(describe_stream, step.flow))

    def _attempts(self, step: StepResult) -> Iterator[str]:
        for span, attempt in zip(self.history.spans.get(step.id, ()), step.history, strict=True):
            yield f"{span}, on {span.worker} slot {span.slot}"
            if attempt.error and span.number < step.attempts:
                yield f"  {attempt.error.type}: {attempt.error.message}"

    def _tail(self, log: str) -> str:
        """The end of a log. All steps share one size limit, so that a large report still opens."""
        room = max(_SHORTEST_LOG, _ALL_LOGS // len(self.logs))
        if len(log) <= room:
            return log
        return f"[{len(log) - room:,} characters left out; `dagrun logs` has them]\n{log[-room:]}"


def note_on(step: StepResult) -> str:
    """The one line that is most worth knowing about a step."""
    if step.error:
        note = f"{step.error.type}: {step.error.message}"
    else:
        note = step.reason or describe_flow(step.flow) or describe_reuse(step)
    return note.partition("\n")[0][:_LONGEST_NOTE]


def _row(
    step_id: str, cells: list[str], state: str = "", sections: Sequence[tuple[str, str]] = ()
) -> StepRow:
    shown = [(heading, printable(text)) for heading, text in sections if text]
    return StepRow(
        id=printable(step_id), cells=list(map(printable, cells)), state=state, sections=shown
    )

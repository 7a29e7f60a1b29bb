"""Write a plan, with every step, for other tools to draw: Graphviz's DOT, and Mermaid."""

from __future__ import annotations

import re
from collections.abc import Iterator

from dagrun.display.pictures.outline import repeats
from dagrun.display.text import printable
from dagrun.model.plan import Plan, PlannedStep

# Mermaid reads labels as Markdown and HTML, and finds icons, maths and keywords in them.
_MERMAID_SPECIAL = re.compile(r"[^\w ./,-]|(?<![^\W_])_|_(?![^\W_])|^[\d -]|(?<=direction) ")


def plan_dot(plan: Plan) -> str:
    lines = [
        "rankdir=LR",
        'graph [fontname="Helvetica", labeljust=l]',
        'node [fontname="Helvetica", fontsize=11, shape=box, style=rounded]',
        'edge [color="#8b95a5"]',
    ]
    for number, (stage, steps) in enumerate(_by_stage(plan).items()):
        nodes = [_dot_node(step) for step in steps]
        if stage is None:
            lines += nodes
        else:
            body = [f"label={_dot_text(stage)}", 'style=rounded; color="#8b95a5"', *nodes]
            lines += [f"subgraph cluster_{number} {{", *_indent(body), "}"]
    for edge in plan.edges:
        reasons = _dot_text("\n".join(edge.reasons))
        lines.append(f"{_dot_text(edge.source)} -> {_dot_text(edge.target)} [tooltip={reasons}]")
    return "\n".join([f"digraph {_dot_text(plan.name)} {{", *_indent(lines), "}", ""])


def plan_mermaid(plan: Plan) -> str:
    name_of = {step_id: f"n{number}" for number, step_id in enumerate(plan.steps)}
    lines = []
    for number, (stage, steps) in enumerate(_by_stage(plan).items()):
        nodes = [name_of[step.id] + _mermaid_node(step) for step in steps]
        if stage is None:
            lines += nodes
        else:
            lines += [f'subgraph stage{number}["{_mermaid_text(stage)}"]', *_indent(nodes), "end"]
    lines += (f"{name_of[edge.source]} --> {name_of[edge.target]}" for edge in plan.edges)
    if conditional := [name_of[step.id] for step in plan.steps.values() if step.when]:
        lines += ["classDef conditional stroke-dasharray: 5 3"]
        lines += [f"class {','.join(conditional)} conditional"]
    return "\n".join(["flowchart LR", *_indent(lines), ""])


def _by_stage(plan: Plan) -> dict[str | None, list[PlannedStep]]:
    steps: dict[str | None, list[PlannedStep]] = {}
    for step in plan.steps.values():
        steps.setdefault(step.stage, []).append(step)
    return steps


def _label(step: PlannedStep) -> Iterator[str]:
    yield step.id
    if step.for_each:
        yield "for each item"
    if step.when:
        yield f"if {step.when}"
    if step.cache_target:
        yield "cache target"


def _indent(lines: list[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def _dot_node(step: PlannedStep) -> str:
    attributes = ["label=" + _dot_text("\n".join(_label(step)))]
    if step.when:
        attributes.append('style="rounded,dashed"')
    if repeats(step):
        attributes.append("peripheries=2")
    if step.cache_target:
        attributes.append("shape=cylinder")
    return f"{_dot_text(step.id)} [{', '.join(attributes)}]"


def _dot_text(text: str) -> str:
    escapes = {"\\": "\\\\", '"': '\\"', "\n": "\\n", "&": "&amp;"}
    return f'"{printable(text).translate(str.maketrans(escapes))}"'


def _mermaid_node(step: PlannedStep) -> str:
    label = "<br>".join(map(_mermaid_text, _label(step)))
    if step.cache_target:
        return f'[("{label}")]'
    return f'[["{label}"]]' if repeats(step) else f'("{label}")'


def _mermaid_text(text: str) -> str:
    return _MERMAID_SPECIAL.sub(lambda match: f"#{ord(match[0])};", printable(text))

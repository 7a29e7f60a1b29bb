"""The steps that a Dag's output names, whose own outputs stay readable after the run."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeAlias

from dagrun.model.actions import Value
from dagrun.model.expressions import Apply, Expr, Stored, walk
from dagrun.model.graph import Graph, is_helper

# Where a value is in the run's output: its position in a list, tuple or dict, at each level.
Positions: TypeAlias = tuple[int, ...]


def named_in_output(graph: Graph) -> dict[str, Positions | None]:
    """Each key that the output reads, with where the output holds its whole value, if it does."""
    output = graph.nodes[graph.output]
    if not (graph.keeps_named_steps and is_helper(output.id)):
        return {}
    assert isinstance(output.work.action, Value)
    expr = output.work.action.expr
    named: dict[str, Positions | None] = {p.key: None for p in walk(expr) if isinstance(p, Stored)}
    return named | dict(_whole_values(expr, ()))


def _whole_values(expr: Expr, at: Positions) -> Iterator[tuple[str, Positions]]:
    match expr:
        case Stored(key):
            yield key, at
        case Apply("list" | "tuple" | "dict" as kind, args):
            for position, member in enumerate(args[1::2] if kind == "dict" else args):
                yield from _whole_values(member, (*at, position))

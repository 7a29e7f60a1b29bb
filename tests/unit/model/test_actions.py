"""Each expression of each kind of action is reached: it is linked, and its secrets masked."""

from types import NoneType, UnionType
from typing import get_args, get_origin, get_type_hints

import pytest
from msgspec import Struct

from dagrun.execution.secrets import scrub
from dagrun.model.actions import NodeAction, expressions_of
from dagrun.model.expressions import Expr, apply, const
from dagrun.model.graph import Work
from dagrun.model.pipeline import Action, Pipeline


def filled(hint, made):
    """A value of this type, with a new `${env.N}` wherever an expression can go."""
    parts = [part for part in get_args(hint) if part not in (NoneType, ...)]
    if set(parts) == set(get_args(Expr)):
        made.append(apply("env", const(f"SECRET_{len(made)}")))
        return made[-1]
    if isinstance(hint, UnionType):
        return filled(parts[0], made)
    if get_origin(hint) is tuple:
        return tuple(filled(part, made) for part in parts)
    if hint is Pipeline:  # its expressions are in a scope of their own
        return Pipeline("inner", ())
    if issubclass(hint, Struct):
        return hint(**fields_of(hint, made))
    return hint()


def fields_of(struct, made):
    hints = get_type_hints(struct)
    return {name: filled(hints[name], made) for name in struct.__struct_fields__}


def name_of(kind):
    return kind.__name__


@pytest.mark.parametrize("kind", [*get_args(Action | NodeAction), Work], ids=name_of)
def test_every_expression_is_listed_and_rewritten(kind):
    holder = filled(kind, made := [])
    assert expressions_of(holder) == made
    assert holder.rewritten(lambda expr: expr) == holder
    negated = holder.rewritten(lambda expr: apply("not", expr))
    assert expressions_of(negated) == [apply("not", expr) for expr in made]


@pytest.mark.parametrize("kind", get_args(NodeAction), ids=name_of)
def test_a_secret_is_masked_wherever_a_step_reads_it(kind, monkeypatch):
    fields = fields_of(Work, [])
    made = expressions_of(Work(**fields))  # so that the action's secrets get names of their own
    first = len(made)
    work = Work(**fields | {"action": filled(kind, made)})
    secrets = [*made[first:], work.when.expr, *dict(work.env).values()]
    names = [secret.args[0].value for secret in secrets]
    for name in names:
        monkeypatch.setenv(name, name.lower())
    assert [scrub(name.lower(), work) for name in names] == ["***"] * len(names)

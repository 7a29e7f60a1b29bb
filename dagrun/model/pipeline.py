"""A pipeline as its author wrote it. Python, files and step lists all produce this."""

from __future__ import annotations

from typing import TypeAlias

from msgspec import Struct

from dagrun.errors import Problem
from dagrun.model.actions import PlainAction, Rewrite
from dagrun.model.datatypes import DataType
from dagrun.model.expressions import Const, Expr
from dagrun.model.options import NO_OPTIONS, Options
from dagrun.model.pools import Pool

Env: TypeAlias = tuple[tuple[str, Expr], ...]


class Location(Struct, frozen=True, gc=False):
    file: str | None = None
    line: int | None = None

    def problem(self, message: str) -> Problem:
        return Problem(message, self.file, self.line)


NOWHERE = Location()


class Nested(Struct, frozen=True):
    """Run a pipeline as a step. Without `input`, it sees the enclosing pipeline's input."""

    pipeline: Pipeline
    params: tuple[tuple[str, Expr], ...] = ()
    input: Expr | None = None

    def rewritten(self, rewrite: Rewrite) -> Nested:
        """Only what is passed in is rewritten. The pipeline's own expressions have their scope."""
        params = tuple((name, rewrite(value)) for name, value in self.params)
        return Nested(self.pipeline, params, None if self.input is None else rewrite(self.input))


Action: TypeAlias = PlainAction | Nested


class Condition(Struct, frozen=True, array_like=True, gc=False):
    expr: Expr
    text: str  # as written, for messages and pictures


class Step(Struct, frozen=True, gc=False):
    """One step, or one hook. A hook with an empty id is named `pre-1`, `post-2` and so on.

    `set_var` names the variable that a hook's output is written to.
    """

    id: str
    action: Action
    options: Options = NO_OPTIONS
    location: Location = NOWHERE
    needs: tuple[str, ...] = ()
    reads: tuple[Expr, ...] = ()
    writes: tuple[Expr, ...] = ()
    when: Condition | None = None
    for_each: Expr | None = None
    env: Env = ()
    pre_steps: tuple[Step, ...] = ()
    post_steps: tuple[Step, ...] = ()
    set_var: str | None = None
    cwd: Expr | None = None


class Declaration(Struct, frozen=True):
    """A parameter or a variable. With no type it takes any value; with no default, it needs one."""

    name: str
    type: DataType | None = None
    default: Const | None = None
    location: Location = NOWHERE


class Pipeline(Struct, frozen=True):
    """Steps, and what they share. A top-level `on_failure` is kept in `defaults`.

    When `has_stages`, every step is a `Nested` pipeline, and they run in order. `include` holds
    module names and absolute file paths. `policy`, `max_concurrent` and `timeout` count only at the
    top. `notes` are lines that the plan shows as they are.
    """

    name: str
    steps: tuple[Step, ...]
    output: Expr | None = None
    params: tuple[Declaration, ...] = ()
    variables: tuple[Declaration, ...] = ()
    defaults: Options = NO_OPTIONS
    env: Env = ()  # it and `cwd` are the defaults that can hold references
    pre_steps: tuple[Step, ...] = ()
    post_steps: tuple[Step, ...] = ()
    has_stages: bool = False
    pools: tuple[Pool, ...] = ()
    policy: str | None = None
    max_concurrent: int | None = None
    timeout: float | None = None
    include: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    location: Location = NOWHERE
    cwd: Expr | None = None
    keeps_named_steps: bool = False  # as in `Graph`

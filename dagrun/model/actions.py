"""What a step does: one class for each kind of action.

Everything that differs by kind, short of reading it from a front end and running it, is a member
here, so mypy refuses a kind that lacks one. Tags and the order of fields are a stored format.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, Literal, Protocol, TypeAlias

from msgspec import Struct

from dagrun.model.expressions import Apply, Expr

# A step's kind, as plans show it.
StepKind: TypeAlias = Literal["task", "command", "shell", "value", "check", "log", "pipeline"]
Rewrite: TypeAlias = Callable[[Expr], Expr]

# Stands in for a task's name, where a step needs a worker that runs commands.
COMMANDS = "(commands)"


class Call(Struct, frozen=True, array_like=True, tag=0, gc=False):
    """Call a task, known by its full name or an unambiguous bare one."""

    kind: ClassVar[StepKind] = "task"

    task: str
    args: tuple[Expr, ...] = ()
    kwargs: tuple[tuple[str, Expr], ...] = ()

    @property
    def required_task(self) -> str | None:
        """What a worker must have to run this. None if any worker can, as it runs no user code."""
        return self.task

    def rewritten(self, rewrite: Rewrite) -> Call:
        """A copy in which `rewrite` has replaced each expression."""
        if not (self.args or self.kwargs):
            return self
        args = tuple([rewrite(arg) for arg in self.args])
        return Call(self.task, args, tuple([(name, rewrite(arg)) for name, arg in self.kwargs]))


class Command(Struct, frozen=True, array_like=True, tag=1, gc=False):
    """Run the program that the list `argv` names, with no shell."""

    kind: ClassVar[StepKind] = "command"
    required_task: ClassVar[str | None] = COMMANDS

    argv: Expr

    def rewritten(self, rewrite: Rewrite) -> Command:
        return Command(rewrite(self.argv))


class Shell(Struct, frozen=True, array_like=True, tag=2, gc=False):
    """Run a script in `sh`. It holds no expression, so that data can never run as code."""

    kind: ClassVar[StepKind] = "shell"
    required_task: ClassVar[str | None] = COMMANDS

    script: str

    def rewritten(self, rewrite: Rewrite) -> Shell:
        return self


class Value(Struct, frozen=True, array_like=True, tag=3, gc=False):
    """Evaluate an expression. `check` and `log` hooks are values too."""

    required_task: ClassVar[str | None] = None

    expr: Expr

    @property
    def kind(self) -> StepKind:
        match self.expr:
            case Apply("check"):
                return "check"
            case Apply("log"):
                return "log"
        return "value"

    def rewritten(self, rewrite: Rewrite) -> Value:
        return Value(rewrite(self.expr))


class Split(Struct, frozen=True, array_like=True, tag=4, gc=False):
    """Start a map: store each item of a list by itself, for one instance to read."""

    kind: ClassVar[StepKind] = "value"
    required_task: ClassVar[str | None] = None

    items: Expr

    def rewritten(self, rewrite: Rewrite) -> Split:
        return Split(rewrite(self.items))


class Gather(Struct, frozen=True, array_like=True, tag=5, gc=False):
    """End a map: list the outputs of its instances."""

    kind: ClassVar[StepKind] = "value"
    required_task: ClassVar[str | None] = None

    def rewritten(self, rewrite: Rewrite) -> Gather:
        return self


# Authors write the first four, and the planner adds the two ends of a map.
PlainAction: TypeAlias = Call | Command | Shell | Value
NodeAction: TypeAlias = PlainAction | Split | Gather


class Rewritable(Protocol):
    def rewritten(self, rewrite: Rewrite) -> object: ...


def expressions_of(holder: Rewritable) -> list[Expr]:
    """The expressions that `rewritten` reaches, so that listing and rewriting cannot disagree."""
    found: list[Expr] = []

    def collect(expr: Expr) -> Expr:
        found.append(expr)
        return expr

    holder.rewritten(collect)
    return found


def task_name(key: str) -> str:
    """A task's name, less the number that tells closures of one function apart."""
    return key.partition("#")[0]

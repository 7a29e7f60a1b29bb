"""A pipeline as its author wrote it. Python, files and step lists all produce this."""

from __future__ import annotations

from typing import Literal, TypeAlias

from msgspec import Struct, structs

from dagrun.errors import Problem
from dagrun.model.expressions import Const, Expr

# `warn` lets the run succeed all the same. It is for hooks and scatter-gather targets.
OnFailure: TypeAlias = Literal["abort", "finish_running", "skip_downstream", "warn"]
DataType: TypeAlias = Literal["string", "int", "float", "bool", "date", "datetime", "list", "dict"]
Env: TypeAlias = tuple[tuple[str, Expr], ...]


class Place(Struct, frozen=True, gc=False):
    file: str | None = None
    line: int | None = None

    def problem(self, message: str) -> Problem:
        return Problem(message, self.file, self.line)


NOWHERE = Place()


class Options(Struct, frozen=True, omit_defaults=True, gc=False):
    """The step options that cascade from `defaults`. None means "not said here".

    Durations are in seconds. `memoize` is how long an output may be reused; 0 turns it off.
    """

    retries: int | None = None
    backoff: float | None = None
    timeout: float | None = None
    on_failure: OnFailure | None = None
    always: bool | None = None
    priority: int | None = None
    estimate: float | None = None
    meta: Const | None = None
    pool: str | None = None
    queue: str | None = None
    keep: bool | None = None
    cache: bool | None = None
    memoize: float | None = None
    version: str | None = None
    batch: bool | None = None

    def over(self, defaults: Options) -> Options:
        """Fill what these options leave unsaid from `defaults`."""
        if defaults is NO_OPTIONS:
            return self
        if self is NO_OPTIONS:
            return defaults
        pairs = zip(structs.astuple(self), structs.astuple(defaults), strict=True)
        return Options(*(default if own is None else own for own, default in pairs))


NO_OPTIONS = Options()


class Call(Struct, frozen=True, array_like=True, tag=0, gc=False):
    """Call a task, known by its full name or an unambiguous bare one."""

    task: str
    args: tuple[Expr, ...] = ()
    kwargs: tuple[tuple[str, Expr], ...] = ()


def task_name(key: str) -> str:
    """A task's name, less the number that tells closures of one function apart."""
    return key.partition("#")[0]


class Command(Struct, frozen=True, array_like=True, tag=1, gc=False):
    """Run the program that the list `argv` names, with no shell."""

    argv: Expr


class Shell(Struct, frozen=True, array_like=True, tag=2, gc=False):
    script: str


class Value(Struct, frozen=True, array_like=True, tag=3, gc=False):
    """Evaluate an expression. `check` and `log` hooks are values too."""

    expr: Expr


class Nested(Struct, frozen=True):
    """Run a pipeline as a step. Without `input`, it sees the enclosing pipeline's input."""

    pipeline: Pipeline
    params: tuple[tuple[str, Expr], ...] = ()
    input: Expr | None = None


Action: TypeAlias = Call | Command | Shell | Value | Nested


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
    place: Place = NOWHERE
    needs: tuple[str, ...] = ()
    reads: tuple[Expr, ...] = ()
    writes: tuple[Expr, ...] = ()
    when: Condition | None = None
    for_each: Expr | None = None
    env: Env = ()
    pre_steps: tuple[Step, ...] = ()
    post_steps: tuple[Step, ...] = ()
    set_var: str | None = None


class Declaration(Struct, frozen=True):
    """A parameter or a variable. With no type it takes any value; with no default, it needs one."""

    name: str
    type: DataType | None = None
    default: Const | None = None
    place: Place = NOWHERE


class Pool(Struct, frozen=True):
    """A limit that holds across runs: steps at once, starts per second, or both."""

    name: str
    size: int | None = None
    rate: float | None = None

    def within(self, other: Pool) -> Pool:
        """Where two pipelines disagree about a pool, the stricter limits hold."""
        size = min(filter(None, (self.size, other.size)), default=None)
        return Pool(self.name, size, min(filter(None, (self.rate, other.rate)), default=None))


class Pipeline(Struct, frozen=True):
    """Steps, and what they share. A top-level `on_failure` is kept in `defaults`.

    When `staged`, every step is a `Nested` pipeline, and they run in order. `include` holds module
    names and absolute file paths. `policy`, `max_concurrent` and `timeout` count only at the top.
    `notes` are lines that the plan shows as they are.
    """

    name: str
    steps: tuple[Step, ...]
    output: Expr | None = None
    params: tuple[Declaration, ...] = ()
    variables: tuple[Declaration, ...] = ()
    defaults: Options = NO_OPTIONS
    env: Env = ()  # the one default that can hold references
    pre_steps: tuple[Step, ...] = ()
    post_steps: tuple[Step, ...] = ()
    staged: bool = False
    pools: tuple[Pool, ...] = ()
    policy: str | None = None
    max_concurrent: int | None = None
    timeout: float | None = None
    include: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    place: Place = NOWHERE

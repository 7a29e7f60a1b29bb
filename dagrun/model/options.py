"""The step options, which cascade from `defaults`.

`Options` is their one table. Parsing, the JSON Schema, `help(task)` and what hooks and helper nodes
inherit are all read from it.
"""

from collections.abc import Mapping
from datetime import timedelta
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeAlias, TypedDict, get_type_hints

from msgspec import Struct, structs

from dagrun.errors import did_you_mean
from dagrun.model import option_types as types
from dagrun.model.expressions import Const
from dagrun.model.option_types import OptionType

# `warn` lets the run succeed all the same. It is for hooks and scatter-gather targets.
OnFailure: TypeAlias = Literal["abort", "finish_running", "skip_downstream", "warn"]
Duration: TypeAlias = str | float | timedelta


class Option(NamedTuple):
    """One row of the table."""

    type: OptionType
    help: str
    type_on_hooks: OptionType | None = None  # if a hook takes other values than a step
    reaches_hooks: bool = True  # whether hooks take it from `defaults`
    reaches_helpers: bool = False  # whether a step's helper nodes, such as a split, take it too

    def type_for(self, *, hook: bool) -> OptionType:
        return self.type_on_hooks if hook and self.type_on_hooks else self.type


class Options(Struct, frozen=True, omit_defaults=True, gc=False):
    """Checked options. None means "not said here", and durations are in seconds.

    A new option goes last, since a pickled task holds these by position.
    """

    retries: Annotated[
        int | None, Option(types.COUNT, "How many times a failed attempt is tried again.")
    ] = None
    backoff: Annotated[
        float | None, Option(types.DURATION, "The wait before the first retry. It then doubles.")
    ] = None
    timeout: Annotated[float | None, Option(types.TIME_LIMIT, "How long one attempt may take.")] = (
        None
    )
    on_failure: Annotated[
        OnFailure | None,
        Option(
            types.one_of(
                "abort", "finish_running", "skip_downstream", **{"continue": "skip_downstream"}
            ),
            "abort (the default), finish_running or skip_downstream. For a hook, abort or warn.",
            type_on_hooks=types.one_of("abort", "warn"),
            reaches_helpers=True,
        ),
    ] = None
    always: Annotated[
        bool | None,
        Option(types.FLAG, "Run even after a failure or a cancel.", reaches_helpers=True),
    ] = None
    priority: Annotated[
        int | None,
        Option(types.INTEGER, "Among ready steps, higher goes first.", reaches_helpers=True),
    ] = None
    estimate: Annotated[
        float | None, Option(types.DURATION, "How long the step is likely to take.")
    ] = None
    meta: Annotated[
        Const | None, Option(types.MAPPING, "Data for a scheduling policy of your own.")
    ] = None
    pool: Annotated[
        str | None, Option(types.LABEL, "The pool whose size and rate limit the step.")
    ] = None
    queue: Annotated[
        str | None,
        Option(types.LABEL, "Run only on workers that serve this label.", reaches_helpers=True),
    ] = None
    keep: Annotated[
        bool | None,
        Option(types.FLAG, "Keep the output after its readers are done.", reaches_helpers=True),
    ] = None
    cache: Annotated[
        bool | None,
        Option(
            types.FLAG,
            "False keeps an output with several readers out of the slots' memory.",
            reaches_helpers=True,
        ),
    ] = None
    memoize: Annotated[
        float | None,
        Option(
            types.flag_or_duration(when_true="7d"),
            "Take the output from an earlier run of the same work: for 7 days, or this long.",
            reaches_hooks=False,  # a check that passed once may not pass now
        ),
    ] = None
    version: Annotated[
        str | None,
        Option(
            types.TEXT,
            "Stands for the task's code, helpers and constants in what `memoize` compares.",
        ),
    ] = None
    batch: Annotated[
        bool | None, Option(types.FLAG, "False sends the step to a slot by itself.")
    ] = None
    concurrency: Annotated[
        int | None, Option(types.SIZE, "How many such steps one slot may run at once.")
    ] = None

    def over(self, defaults: Self) -> Self:
        """Fill what these options leave unsaid from `defaults`."""
        if defaults is NO_OPTIONS:
            return self
        if self is NO_OPTIONS:
            return defaults
        pairs = zip(structs.astuple(self), structs.astuple(defaults), strict=True)
        return type(self)(*(default if own is None else own for own, default in pairs))

    def for_hooks(self) -> Self:
        """These defaults, as hooks inherit them."""
        return self if self is NO_OPTIONS else structs.replace(self, **_UNSAID_FOR_HOOKS)

    def for_helpers(self) -> Self:
        """The options that a step's helper nodes inherit."""
        return structs.replace(self, **_UNSAID_FOR_HELPERS)


class OptionKeywords(TypedDict, total=False):
    """The options as Python code gives them, for type checkers. A test matches it to the table."""

    retries: int
    backoff: Duration
    timeout: Duration
    on_failure: Literal["abort", "finish_running", "skip_downstream", "continue", "warn"]
    always: bool
    priority: int
    estimate: Duration
    meta: Mapping[str, Any]
    pool: str
    queue: str
    keep: bool
    cache: bool
    memoize: bool | Duration
    version: str
    batch: bool
    concurrency: int


NO_OPTIONS = Options()
OPTIONS: dict[str, Option] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(Options, include_extras=True).items()
}
_UNSAID_FOR_HOOKS = {name: None for name, option in OPTIONS.items() if not option.reaches_hooks}
_UNSAID_FOR_HELPERS = {name: None for name, option in OPTIONS.items() if not option.reaches_helpers}


class OptionError(ValueError):
    """A bad option or pool. `key` is its name."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(key, message)
        self.key = key

    def __str__(self) -> str:
        return str(self.args[1])


def parse_options(given: Mapping[str, object], *, hook: bool = False) -> Options:
    """Check options as their author gave them. A value of None leaves the option unsaid."""
    parsed = {key: parse_option(key, value, hook=hook) for key, value in given.items()}
    return Options(**parsed) if parsed else NO_OPTIONS


def parse_option(key: str, value: object, *, hook: bool = False) -> Any:
    if key not in OPTIONS:
        hint = did_you_mean(key, OPTIONS) or f" The options are {', '.join(OPTIONS)}."
        raise OptionError(key, f"unknown option {key!r}.{hint}")
    try:
        return None if value is None else OPTIONS[key].type_for(hook=hook).parse(value)
    except ValueError as error:
        raise OptionError(key, f"bad {key}: {error}") from None

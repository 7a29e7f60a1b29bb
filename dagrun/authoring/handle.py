"""Handles: values that will exist when the run gets there."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, NoReturn, TypeVar

from dagrun.errors import EncodingError, PipelineError, UsageError
from dagrun.execution.evaluation import select
from dagrun.model.expressions import Apply, Const, Expr, Ref, apply, const, dict_of
from dagrun.model.graph import INPUT_KEY, PARAM_PREFIX
from dagrun.model.result import OutputReleased

T_co = TypeVar("T_co", covariant=True)
D = TypeVar("D")

_PLAIN = frozenset({int, float, str, bytes, bool, type(None)})


class Handle(Generic[T_co]):
    """A step's output, a parameter, or a part of one. Pass it to another step to make an edge."""

    __slots__ = ("_expr", "_owner", "_step")

    def __init__(self, owner: object, expr: Expr, step: str | None = None) -> None:
        self._owner = owner
        self._expr = expr
        self._step = step

    @property
    def id(self) -> str:
        """The id of the step that this comes from."""
        if self._step is None:
            raise PipelineError(f"{self!r} does not come from a step.")
        return self._step

    def __getitem__(self, key: Any) -> Handle[Any]:
        """Select a key, an index or a field."""
        return Handle(self._owner, apply("get", self._expr, lower(key, self._owner)), self._step)

    def default(self, fallback: Handle[D] | D) -> Handle[T_co | D]:
        """Use `fallback` if the selected key is missing, or the step's condition was false."""
        expr = apply("default", self._expr, lower(fallback, self._owner))
        return Handle(self._owner, expr, self._step)

    def _select(self, output_of: Callable[[str], Any]) -> T_co:
        def value_of(expr: Expr) -> Any:
            match expr:
                case Ref("steps", name):
                    return output_of(name.removeprefix("/"))
                case Ref("param", name):
                    return output_of(PARAM_PREFIX + name)
                case Ref("input"):
                    return output_of(INPUT_KEY)
                case Apply("list", members):
                    return list(map(value_of, members))
                case Apply("tuple", members):
                    return tuple(map(value_of, members))
                case Apply("dict", parts):
                    return dict(
                        zip(map(value_of, parts[::2]), map(value_of, parts[1::2]), strict=True)
                    )
                case Apply("get", (whole, key)):
                    return select(value_of(whole), value_of(key))
                case Apply("default", (choice, fallback)):
                    try:
                        return value_of(choice)
                    except OutputReleased:
                        raise  # the fallback is for an output that there never was
                    except (LookupError, UsageError):
                        return value_of(fallback)
                case Const():
                    return expr.value
            raise UsageError(f"{self!r} is not a step's output, so the result does not hold it.")

        value: T_co = value_of(self._expr)
        return value

    def _refuse(self, *_: object) -> NoReturn:
        raise PipelineError(
            f"{self!r} has no value until the run. Pass it to a step, by itself or in a list, "
            "a tuple or a dict; use dag.map to loop over it, and `when` to branch on it. "
            "A comparison goes in text, as in when='${steps.ID} > 0'."
        )

    # Each of these would work on the handle, where the value was meant.
    __bool__ = __reduce__ = __format__ = _refuse
    if not TYPE_CHECKING:  # a checker would take these for things that a handle can do
        __iter__ = __len__ = __lt__ = __le__ = __gt__ = __ge__ = __add__ = __radd__ = _refuse

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(f"a handle has no {name!r}. For a field, write handle[{name!r}].")

    def __eq__(self, other: object) -> bool:
        return self is other or self._refuse()

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<Handle of step {self._step!r}>" if self._step else "<Handle>"


def lower(value: Any, owner: object) -> Expr:
    """Turn an argument into an expression. Its handles must be `owner`'s."""
    if isinstance(value, Handle):
        if value._owner is not owner:
            raise PipelineError(
                f"{value!r} belongs to {value._owner!r}, not to {owner!r}. To hand a value to a "
                "nested Dag, declare a parameter there and pass it to `add`."
            )
        return value._expr
    try:
        if not _holds_handle(value):
            return const(value)
    except RecursionError:
        raise PipelineError("an argument holds itself, or is nested too deeply.") from None
    except EncodingError as error:
        raise PipelineError(f"an argument is at fault: {error}") from None
    if type(value) is dict:
        return dict_of({key: lower(item, owner) for key, item in value.items()})
    return Apply(type(value).__name__, tuple([lower(item, owner) for item in value]))


def _holds_handle(value: Any) -> bool:
    if type(value) not in (list, tuple, dict):
        return isinstance(value, Handle)
    items = value.values() if type(value) is dict else value
    return not _PLAIN.issuperset(map(type, items)) and any(map(_holds_handle, items))

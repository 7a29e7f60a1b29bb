"""The types of `Dag.add` and `Dag.map`, which let a type checker catch a wrongly typed edge."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable
from typing import TYPE_CHECKING, Any, Concatenate, Never, TypeAlias, TypeVar, overload

from dagrun.authoring.handle import Handle
from dagrun.authoring.steps import StepSpec
from dagrun.model.result import Selector

if TYPE_CHECKING:
    from dagrun.authoring.dag import Dag

A = TypeVar("A")
B = TypeVar("B")
C = TypeVar("C")
D = TypeVar("D")
E = TypeVar("E")
F = TypeVar("F")
G = TypeVar("G")
H = TypeVar("H")
R = TypeVar("R")

# A container may hold handles at any depth, which no type can say, so containers go unchecked.
# Without `Selector[Never]`, mypy would take a `Handle[Any]` for a plain value.
Arg: TypeAlias = Handle[A] | Selector[Never] | A | list[Any] | tuple[Any, ...] | dict[Any, Any]
# Only in a recursive alias does mypy try the bare `R` last.
Result: TypeAlias = "Awaitable[Result[R]] | R"


class TypedAdding(ABC):
    @overload
    def add(self, task: Callable[..., Result[R]], /, **kwargs: object) -> Handle[R]: ...
    @overload
    def add(
        self, task: Callable[Concatenate[A, ...], Result[R]], a: Arg[A], /, **kwargs: object
    ) -> Handle[R]: ...
    @overload
    def add(
        self,
        task: Callable[Concatenate[A, B, ...], Result[R]],
        a: Arg[A],
        b: Arg[B],
        /,
        **kwargs: object,
    ) -> Handle[R]: ...
    @overload
    def add(
        self,
        task: Callable[Concatenate[A, B, C, ...], Result[R]],
        a: Arg[A],
        b: Arg[B],
        c: Arg[C],
        /,
        **kwargs: object,
    ) -> Handle[R]: ...
    @overload
    def add(
        self,
        task: Callable[Concatenate[A, B, C, D, ...], Result[R]],
        a: Arg[A],
        b: Arg[B],
        c: Arg[C],
        d: Arg[D],
        /,
        **kwargs: object,
    ) -> Handle[R]: ...
    @overload
    def add(
        self,
        task: Callable[Concatenate[A, B, C, D, E, ...], Result[R]],
        a: Arg[A],
        b: Arg[B],
        c: Arg[C],
        d: Arg[D],
        e: Arg[E],
        /,
        **kwargs: object,
    ) -> Handle[R]: ...
    @overload
    def add(
        self,
        task: Callable[Concatenate[A, B, C, D, E, F, ...], Result[R]],
        a: Arg[A],
        b: Arg[B],
        c: Arg[C],
        d: Arg[D],
        e: Arg[E],
        f: Arg[F],
        /,
        **kwargs: object,
    ) -> Handle[R]: ...
    @overload
    def add(
        self,
        task: Callable[Concatenate[A, B, C, D, E, F, G, ...], Result[R]],
        a: Arg[A],
        b: Arg[B],
        c: Arg[C],
        d: Arg[D],
        e: Arg[E],
        f: Arg[F],
        g: Arg[G],
        /,
        **kwargs: object,
    ) -> Handle[R]: ...
    @overload
    def add(
        self,
        task: Callable[Concatenate[A, B, C, D, E, F, G, H, ...], Result[R]],
        a: Arg[A],
        b: Arg[B],
        c: Arg[C],
        d: Arg[D],
        e: Arg[E],
        f: Arg[F],
        g: Arg[G],
        h: Arg[H],
        /,
        **kwargs: object,
    ) -> Handle[R]: ...
    @overload
    def add(
        self,
        task: Callable[..., Result[R]],
        a: object,
        b: object,
        c: object,
        d: object,
        e: object,
        f: object,
        g: object,
        h: object,
        i: object,
        /,
        *args: object,
        **kwargs: object,
    ) -> Handle[R]: ...
    @overload
    def add(self, task: Dag | StepSpec, /, *args: object, **kwargs: object) -> Handle[Any]: ...
    def add(self, task: Any, /, *args: Any, **kwargs: Any) -> Handle[Any]:
        """Add a step, and return the handle of its output.

        Arguments are values, handles, or lists, tuples and dicts that hold handles. A Dag takes
        its input by position and its parameters by keyword.
        """
        return self._add(task, args, kwargs)

    @overload
    def map(
        self,
        task: Callable[Concatenate[A, ...], Result[R]],
        items: Handle[Iterable[A]] | Iterable[Arg[A]],
        /,
        *args: object,
        **kwargs: object,
    ) -> Handle[list[R]]: ...
    @overload
    def map(
        self, task: Dag | StepSpec, items: object, /, *args: object, **kwargs: object
    ) -> Handle[list[Any]]: ...
    def map(self, task: Any, items: Any, /, *args: Any, **kwargs: Any) -> Handle[Any]:
        """Add a step that runs once for each item, and lists the outputs in the items' order.

        The item is the task's first argument, or the Dag's input.
        """
        return self._map(task, items, args, kwargs)

    @abstractmethod
    def _add(self, task: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Handle[Any]: ...

    @abstractmethod
    def _map(
        self, task: Any, items: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Handle[Any]: ...

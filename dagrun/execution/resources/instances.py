"""What this process's resources have made, and how a plain one is set up."""

from __future__ import annotations

import contextvars
import os
import sys
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from types import CoroutineType, GeneratorType
from typing import Any, TypeVar

import psutil

from dagrun import raised
from dagrun.errors import UsageError
from dagrun.execution import baseline
from dagrun.execution.context import Interrupted, RunningAttempt
from dagrun.execution.failures import PLUMBING
from dagrun.execution.processes import LastingProcesses

InstanceT = TypeVar("InstanceT", bound="ResourceInstance")

NOT_MADE: Any = object()
_STOP_CHECK_SECONDS = 0.05

_being_made = contextvars.ContextVar[tuple["ResourceInstance", ...]]("dagrun_made", default=())


class LastingEffects:
    """What a block changes in the process outlasts the step, as with an import.

    Even a failed set-up's changes do, since the next would find them made and not make them again.
    """

    def __enter__(self) -> None:
        self._before, self._children = baseline.snapshot(), _children()

    def __exit__(self, failure: object, *_: object) -> None:
        baseline.keep_changes_since(self._before)
        if not failure:
            LastingProcesses.add(_children() - self._children)


def _children() -> set[int]:
    return {child.pid for child in psutil.Process().children()}


class ResourceInstance:
    """The place for one resource's value. It is empty before the set-up and after the teardown."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.value = NOT_MADE

    def close(self) -> None:
        """Run the teardown, and wait for it."""
        raise NotImplementedError

    def report(self, error: BaseException) -> None:
        """No step is left to fail, so this is printed, as the error of an exit hook is."""
        with suppress(Exception):
            text = raised.report(error, PLUMBING).rstrip()
            print(f"the teardown of resource {self.name} has failed:\n{text}", file=sys.stderr)

    def _new_context(self) -> contextvars.Context:
        """What a set-up starts belongs to the process, so it sees none of the step's variables."""
        if self in (outer := _being_made.get()):
            names = " -> ".join(each.name for each in (*outer[outer.index(self) :], self))
            raise UsageError(f"resources need each other in a cycle: {names}. Remove one call.")
        context = contextvars.Context()
        context.run(_being_made.set, (*outer, self))
        return context

    def _fill(self, value: object) -> None:
        """This comes at the end of a set-up, so a resource is newer than those that it uses."""
        table.open.append(self)
        self.value = value

    def _empty(self) -> None:
        self.value = NOT_MADE
        with suppress(ValueError):
            table.open.remove(self)

    def _checked(self, made: object) -> object:
        if type(made) is CoroutineType:
            made.close()
            raise UsageError(f"resource {self.name} returns a coroutine. Make it `async def`.")
        if type(made).__name__.endswith("GeneratorContextManager"):
            raise UsageError(
                f"resource {self.name} is a context manager. Remove that decorator, since "
                "@resource takes the generator itself."
            )
        return made

    def _wrong_yields(self, fault: str) -> UsageError:
        return UsageError(f"resource {self.name} {fault}. It must yield exactly once.")


class _PlainInstance(ResourceInstance):
    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._making = threading.Condition()
        self._maker: int | None = None
        self._teardown: Callable[[], None] | None = None

    def get(self, function: Callable[[], Any]) -> Any:
        """One thread runs the set-up. If that fails, a thread that has waited tries it next."""
        context, attempt = self._new_context(), RunningAttempt.here.get()
        try:
            with self._making:
                while self._maker is not None:
                    if attempt and attempt.cancelled:
                        raise Interrupted
                    self._making.wait(_STOP_CHECK_SECONDS)
                if (value := self.value) is not NOT_MADE:
                    return value
                self._maker = threading.get_ident()
            return self._set_up(function, context)
        finally:
            with self._making:
                if self._maker == threading.get_ident():
                    self._maker = None
                    self._making.notify_all()

    def close(self) -> None:
        teardown, self._teardown = self._teardown, None
        try:
            if teardown:
                teardown()
        finally:
            self._empty()

    def _set_up(self, function: Callable[[], Any], context: contextvars.Context) -> Any:
        with LastingEffects():
            value = made = self._checked(context.run(function))
            if type(made) is GeneratorType:
                if (value := context.run(next, made, NOT_MADE)) is NOT_MADE:
                    raise self._wrong_yields("has ended without a yield")
                self._teardown = lambda: context.run(self._finish, made)
        self._fill(value)
        return value

    def _finish(self, generator: GeneratorType[Any, None, Any]) -> None:
        if next(generator, NOT_MADE) is not NOT_MADE:
            generator.close()
            raise self._wrong_yields("has yielded again")


class _InstanceTable:
    def __init__(self) -> None:
        self.by_key: dict[Hashable, Any] = {}
        self.open: list[ResourceInstance] = []  # oldest first

    def find(self, key: Hashable, kind: Callable[[str], InstanceT], name: str) -> InstanceT:
        found: InstanceT = self.by_key.get(key) or self.by_key.setdefault(key, kind(name))
        return found

    def start_afresh(self) -> None:
        """A fork makes its own. It must never free its parent's, as that would run teardowns."""
        if self.by_key:
            import ctypes

            ctypes.pythonapi.Py_IncRef(ctypes.py_object((self.by_key, self.open)))
        self.by_key, self.open = {}, []


table = _InstanceTable()
os.register_at_fork(after_in_child=table.start_afresh)


def get(key: bytes, name: str, function: Callable[[], Any]) -> Any:
    instance = table.find(key, _PlainInstance, name)
    return instance.get(function) if (value := instance.value) is NOT_MADE else value

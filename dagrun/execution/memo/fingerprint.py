"""Digest a task with all of the user's code and constants that it reaches, and its arguments.

The digests are alike in every process. So they hold no address, file name or line number, and not
the name of a user's module, which is `__main__` in one process and something else in another.
They come from the code in memory, since a file may have changed since it was imported.

A value is *bound* if it is an argument, or a part of the callable itself: a partial's arguments,
a method's object, or what a closure closes over. Only those tell one such step from another, so
each is compared whole, or else the step cannot be memoized. A global is compared as far as it can
be: a client or a cache counts as the statements that set it up.
"""

from __future__ import annotations

import enum
import hashlib
import inspect
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import (
    BuiltinMethodType,
    CodeType,
    FunctionType,
    MappingProxyType,
    MethodType,
    ModuleType,
)
from typing import Any

import msgpack

from dagrun.execution.memo import objects
from dagrun.execution.memo.bytecode import uses_in
from dagrun.execution.memo.state import State, only_writes
from dagrun.execution.memo.statements import statements_behind
from dagrun.execution.memo.users_code import ModuleVariable, UsersCode, is_a, module_of, wrapped_by
from dagrun.tasks.definition import BaseTask, TaskDefinition
from dagrun.values import classes

_SCALARS = frozenset({type(None), bool, int, float, str, bytes})
_TUPLE = msgpack.ExtType(1, b"")
_SIGNATURE_FLAGS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS
_WHERE_A_MODULE_IS = frozenset({"__name__", "__file__", "__package__", "__path__", "__spec__"})


class Incomparable(Exception):
    """Nothing would show whether the step's work is the same as before. The text says why."""


@dataclass(frozen=True)
class Fingerprint:
    code: bytes
    arguments: bytes
    functions: list[FunctionType]  # the user's, which `code` covers
    has_constants: bool  # whether `code` covers the data of a module or a class
    missing_imports: set[str]  # the modules that it imports and that cannot be imported yet


def fingerprint(task: TaskDefinition, arguments: object, *, with_code: bool = True) -> Fingerprint:
    """Without code, a function counts only by its name and the values that are bound to it."""
    users = UsersCode(task)
    state = State(users)
    try:
        found = _Walk(users, state, with_code).fingerprint(task, arguments)
        # A variable may have been digested before the function that changes it was met.
        return _Walk(users, state, with_code).fingerprint(task, arguments) if state else found
    except RecursionError:
        raise Incomparable("it uses a value that is nested too deeply to compare") from None


def digest(*parts: object) -> bytes:
    """The hash of plain data."""
    packed = msgpack.packb(parts, unicode_errors="surrogatepass")
    return hashlib.sha256(packed).digest()


class _Walk:
    def __init__(self, users: UsersCode, state: State, with_code: bool) -> None:
        self._users, self._state, self._with_code = users, state, with_code
        self._functions: list[FunctionType] = []
        self._has_constants = False
        self._gaps = 0  # how often a value, or a part of one, has been left out
        # Functions, classes and modules are referred to by number, and digested one after another.
        # So they may use each other in cycles, and in chains of any length.
        self._numbers: dict[tuple[int, bool], int] = {}
        self._queue: list[tuple[Any, bool]] = []
        # Each value is held, so that no other takes its id.
        self._digests: dict[tuple[int, bool], tuple[object, bytes, int]] = {}

    def fingerprint(self, task: TaskDefinition, arguments: object) -> Fingerprint:
        code = [self._value(task.function, True)]
        if self._with_code:  # plain data is converted to the records that parameters name
            hints = [hint for name, hint in task.hints.items() if name != "return"]
            code += self._each(objects.records_named(hints), False)
        of_arguments = self._value(arguments, True)
        code += self._definitions()
        return Fingerprint(
            code=digest(*code),
            arguments=of_arguments,
            functions=self._functions,
            has_constants=self._has_constants,
            missing_imports=self._users.missing_imports,
        )

    # Values

    def _value(self, value: Any, is_bound: bool) -> bytes:
        if known := self._digests.get(key := (id(value), is_bound)):
            self._gaps += known[2]
            return known[1]
        if type(value) in _SCALARS or type(value) in (list, dict):
            self._has_constants |= not is_bound
            if not self._state.includes_part_of(value) and (plain := _plain_digest(value)):
                return plain
            if type(value) in _SCALARS:
                return _plain_digest(value) or digest("int", hex(value))
        self._digests[key], gaps = (value, digest("itself"), 0), self._gaps
        try:
            found = digest(*self._parts(value, is_bound))
        finally:
            del self._digests[key]
        self._digests[key] = value, found, self._gaps > gaps
        return found

    def _each(self, values: Iterable[Any], is_bound: bool) -> list[bytes]:
        return [self._value(value, is_bound) for value in list(values)]

    def _parts(self, value: Any, is_bound: bool) -> list[object]:
        cls = type(value)
        if is_a(value, FunctionType | type | ModuleType):
            return self._reference(value, is_bound)
        if objects.is_inert(value):
            return ["inert"]
        if self._state.includes(value):
            self._has_constants = True
            self._gaps += 1
            return ["state", self._each(objects.definitions_in(value), False)]
        if is_a(value, BaseTask):
            return ["task", self._value(value._definition.function, is_bound)]
        if is_a(value, MethodType):
            return ["method", self._each((value.__func__, value.__self__), is_bound)]
        if is_a(value, BuiltinMethodType):
            return ["built-in", value.__qualname__, self._value(value.__self__, is_bound)]
        if is_a(value, partial):
            return ["partial", self._each((value.func, value.args, value.keywords), is_bound)]
        if cls is CodeType:
            return [_code_digest(value)]
        if cls in (list, tuple, deque):
            return [cls.__name__, self._each(value, is_bound)]
        if cls in (set, frozenset):
            return [cls.__name__, self._each(sorted(value, key=self._set_order), is_bound)]
        if cls in (dict, MappingProxyType):
            return ["dict", self._entries(value, value, is_bound)]
        return self._object(value, is_bound)

    def _entries(self, holder: object, entries: Mapping[Any, Any], is_bound: bool) -> list[bytes]:
        self._gaps += self._state.includes_part_of(holder)
        steady = (entry for entry in entries.items() if not self._state.includes(holder, entry[0]))
        return self._each((part for entry in steady for part in entry), is_bound)

    def _set_order(self, member: object) -> bytes:
        """A set's own order depends on addresses, and on the process's hash seed."""
        return _Walk(self._users, self._state, self._with_code)._value(member, False)

    def _object(self, value: Any, is_bound: bool) -> list[object]:
        cls = self._value(type(value), False)
        is_users = self._users.has_class(type(value))
        if is_a(value, enum.Enum):
            return [cls, value.name or repr(value.value)]
        if (inner := wrapped_by(value)) is not None and not is_users:
            return [cls, self._value(inner, is_bound)]
        if hasattr(type(value), "_loaded"):  # a Dag, which the task may run
            loaded = value._loaded()
            functions = [task.function for task in loaded.tasks.values()]
            return self._parts((loaded.pipeline, *functions), is_bound)
        self._has_constants |= not (is_bound or callable(value))
        if not is_bound and not is_users:
            if not objects.is_value(value):
                self._gaps += 1
                return [cls]
            with suppress(Incomparable):  # data is compared whole, whatever it is made of
                return self._object(value, True)
        try:
            make, arguments, state, *items = objects.reduced(value)
        except Exception:
            if is_bound:
                name = classes.name_of(type(value))
                raise Incomparable(f"it is given a {name}, which cannot be compared") from None
            make, arguments, state, items = None, (), objects.attributes(value), []
        if type(state) is dict:
            state = {
                name: attribute
                for name, attribute in state.items()
                if is_bound or not objects.is_cached_attribute(value, name)
            }
            state = self._entries(value, state, is_bound)
        if is_a(value, dict):
            arguments, items = (), self._entries(value, value, is_bound)
            make = getattr(value, "default_factory", None)
        return [cls, self._each((make, arguments, state, items, inner or ()), is_bound)]

    # Functions, classes and modules

    def _reference(self, value: Any, is_bound: bool) -> list[object]:
        if is_a(value, FunctionType):
            name = value.__code__.co_qualname
            if not self._users.has_function(value):
                name = f"{value.__globals__.get('__name__')}.{name}"
                if not value.__closure__:
                    return [name]
        elif is_a(value, type):
            name, is_bound = value.__qualname__, False
            if not self._users.has_class(value):
                return [module_of(value), name]
        elif self._with_code and self._users.has_module(value.__name__):
            name, is_bound = "module", False
        else:
            return [value.__name__]
        number = self._numbers.get((id(value), True), self._numbers.get((id(value), is_bound)))
        if number is None:
            number = self._numbers[id(value), is_bound] = len(self._queue)
            self._queue.append((value, is_bound))
        return [name, number]

    def _definitions(self) -> Iterator[bytes]:
        for count, entry in enumerate(self._queue, 1):
            yield digest(*self._definition(*entry))
            if count == len(self._queue) and any(map(_lists_subclasses, self._functions)):
                for cls in [each for each, _ in self._queue if is_a(each, type)]:
                    yield from self._each(type.__subclasses__(cls), False)

    def _definition(self, value: Any, is_bound: bool) -> Iterator[object]:
        if is_a(value, ModuleType):
            return self._module(vars(value))
        if is_a(value, type):
            return self._class(value)
        if self._users.has_function(value):
            return self._function(value, is_bound)
        return self._library_closure(value, is_bound)

    def _function(self, function: FunctionType, is_bound: bool) -> Iterator[object]:
        code = function.__code__
        self._functions.append(function)
        # A decorator's own cache or counter does not tell one task from another.
        is_wrapper = wrapped_by(function) is not None
        self._state.add_changes(function, in_closure=is_wrapper or not is_bound)
        if self._with_code or code.co_name == "<lambda>":  # which has no name to go by
            yield _code_digest(code)
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        yield self._each(defaults, is_bound)
        attributes = {k: v for k, v in vars(function).items() if not k.startswith("__")}
        yield self._entries(function, attributes, False)
        for name, cell, value in objects.closure(function):
            uses = [use for use in uses_in(code) if use.scope == "local" and use.name == name]
            is_unread = uses and all(only_writes(use, value, use.path) for use in uses)
            if not (is_unread or self._state.includes(cell)):
                yield name, self._value(value, is_bound)
        if self._with_code:
            yield from self._globals(function)

    def _globals(self, function: FunctionType) -> Iterator[object]:
        for use in uses_in(function.__code__):
            if use.scope == "local":
                continue
            if variable := self._users.variable(function, use):
                if not only_writes(use, variable.value, variable.path):
                    yield self._variable(variable)
            elif use.name == "globals":
                yield from self._module(function.__globals__)

    def _module(self, namespace: Mapping[str, Any]) -> Iterator[object]:
        """A module that is used as a whole, as by `getattr`, can give any of its variables."""
        for name, value in sorted(namespace.items()):
            if not name.startswith("__"):
                yield name, self._variable(ModuleVariable(namespace, name, value))

    def _variable(self, variable: ModuleVariable) -> object:
        namespace, name, value, _ = variable
        if name in _WHERE_A_MODULE_IS:
            return None
        if self._state.includes(namespace, name):
            self._has_constants = True
            return statements_behind(self._users, namespace, name)
        gaps, found = self._gaps, self._value(value, False)
        if self._gaps > gaps:
            return found, statements_behind(self._users, namespace, name)
        return found

    def _class(self, cls: type) -> Iterator[object]:
        if self._with_code or "<locals>" in cls.__qualname__:
            yield self._each((*cls.__bases__, type(cls)), False)
            gaps = self._gaps
            for name, member in objects.members(cls):
                if not self._state.includes(cls, name):
                    yield name, self._value(member, False)
            if self._gaps > gaps or self._state.includes_part_of(cls):
                yield statements_behind(self._users, objects.namespace_of(cls), cls.__qualname__)

    def _library_closure(self, function: FunctionType, is_bound: bool) -> Iterator[object]:
        """A library's decorator keeps the user's functions and its settings in a closure."""
        if is_bound and wrapped_by(function) is None:
            yield self._each((value for *_, value in objects.closure(function)), True)
            return
        yield self._value(wrapped_by(function) or (), is_bound)
        for *_, value in objects.closure(function):
            if type(value) in _SCALARS or is_a(value, FunctionType):
                yield self._value(value, is_bound)
            elif type(value) in (dict, list, tuple):  # as `singledispatch` has
                held = list(value.values() if type(value) is dict else value)
                yield self._each((each for each in held if is_a(each, FunctionType)), False)


def _lists_subclasses(function: FunctionType) -> bool:
    return any("__subclasses__" in use.path for use in uses_in(function.__code__))


def _plain_digest(value: object) -> bytes | None:
    """The quick way, for a value that holds only scalars, lists, tuples and dicts."""
    try:
        packed = msgpack.packb(
            value, default=_marked_tuple, strict_types=True, unicode_errors="surrogatepass"
        )
    except (TypeError, ValueError, OverflowError):
        return None
    return hashlib.sha256(packed).digest()


def _marked_tuple(value: object) -> list[object]:
    if type(value) is not tuple:
        raise TypeError
    return [_TUPLE, *value]


def _code_digest(code: CodeType) -> bytes:
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    shape = code.co_argcount, code.co_kwonlyargcount, code.co_flags & _SIGNATURE_FLAGS
    constants = [_constant(each) for each in code.co_consts]
    return digest(
        sys.version_info[:2], code.co_code, code.co_exceptiontable, names, shape, constants
    )


def _constant(value: object) -> object:
    if isinstance(value, CodeType):
        return _code_digest(value)
    if isinstance(value, tuple):
        return [_constant(each) for each in value]
    if isinstance(value, frozenset):
        return "set", sorted(digest(_constant(each)) for each in value)
    return hex(value) if type(value) is int else repr(value)

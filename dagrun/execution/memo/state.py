"""Find what a task's code changes as it runs, such as caches, counters and lazily made clients.

Their values depend on what the process has done before, so they are no part of a fingerprint.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import MutableMapping, Sequence
from contextlib import suppress
from types import FunctionType, MethodType, ModuleType
from typing import Any

from dagrun.execution.memo.bytecode import ANY_KEY, Access, Subscript, Use, uses_in
from dagrun.execution.memo.users_code import UsersCode, is_a, static_member, wrapped_by

_CONTAINERS = (list, set, deque, bytearray, MutableMapping)
_SCALARS = (str, bytes, int, float, type(None))
_WRITES = frozenset({"append", "appendleft", "extend", "insert", "add", "update", "clear"})
_CHANGES = _WRITES | {"setdefault", "pop", "popleft", "popitem", "remove", "discard"}


class State:
    """The changing parts of objects and namespaces, as far as the bytecode shows them.

    A change that it misses costs a reuse, and never gives a wrong one. So it errs that way.
    """

    def __init__(self, users: UsersCode) -> None:
        self._users = users
        self._parts: dict[int, set[object]] = {}  # by the id of what holds them
        self._followed: set[tuple[int, int]] = set()

    def __bool__(self) -> bool:
        return bool(self._parts)

    def includes(self, holder: object, key: object = ANY_KEY) -> bool:
        parts = self._parts.get(id(holder))
        return parts is not None and (ANY_KEY in parts or key in parts)

    def includes_part_of(self, holder: object) -> bool:
        return id(holder) in self._parts

    def add_changes(self, function: FunctionType, *, in_closure: bool, owner: Any = None) -> None:
        """Note what a function changes. `owner` is its `self`, if it is called as a method."""
        if (code := function.__code__).co_name == "__init_subclass__":  # it has run on import
            return
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        arguments = _defaults(function) if in_closure else {}
        if owner is not None and code.co_argcount:
            arguments[code.co_varnames[0]] = owner
        for use in uses_in(code):
            if use.scope != "local":
                if variable := self._users.variable(function, use):
                    namespace, name, value, path = variable
                    self._follow(value, path, use.assigns)
                    if use.assigns and not path:
                        self._add(namespace, name)
            elif use.name in arguments:
                self._follow(arguments[use.name], use.path, use.assigns)
            elif in_closure and use.name in cells:
                with suppress(ValueError):  # the cell is empty
                    self._follow(cells[use.name].cell_contents, use.path, use.assigns)
                if use.assigns and not use.path:
                    self._add(cells[use.name])

    def _add(self, holder: object, key: object = ANY_KEY) -> None:
        self._parts.setdefault(id(holder), set()).add(key)

    def _follow(self, value: Any, path: Sequence[Access], assigns: bool) -> None:
        if is_a(value, (ModuleType, *_SCALARS)):
            return
        if not path:
            if is_a(value, MethodType):
                self._follow_method(value.__func__, value.__self__)
            elif callable(value):
                self._follow_method(static_member(type(value), "__call__"), value)
            return
        first, *rest = path
        if isinstance(first, Subscript):
            self._follow_item(value, first.key, rest, assigns)
        elif assigns and not rest:
            self._add(value, first)
        elif first in _CHANGES and is_a(value, _CONTAINERS):
            # A dict that is filled all at once holds settings, and those must stay in the key.
            if not (type(value) is dict and first in ("update", "clear")):
                self._add(value)
        elif is_a(member := static_member(value, first), classmethod):
            self._follow_method(member.__func__, value if is_a(value, type) else type(value))
        elif is_a(member, FunctionType | property) and not is_a(value, type):
            self._follow_method(getattr(member, "fget", member), value)
        else:
            self._follow(member, rest, assigns)

    def _follow_item(self, table: Any, key: object, rest: list[Access], assigns: bool) -> None:
        if not (is_a(table, _CONTAINERS) and (assigns or (rest and rest[-1] in _CHANGES))):
            return
        if not rest or is_a(table, defaultdict):
            self._add(table, key if is_a(table, dict) else ANY_KEY)
        elif is_a(table, dict):
            self._parts.setdefault(id(table), set())
            for item in list(table.values()) if key is ANY_KEY else [table.get(key)]:
                self._follow(item, rest, assigns)

    def _follow_method(self, method: object, owner: object) -> None:
        # Only methods that are called count. Another, such as a setter, may be what configured it.
        if (call := (id(method), id(owner))) not in self._followed:
            self._followed.add(call)
            if isinstance(method, FunctionType) and self._users.has_function(method):
                self.add_changes(method, in_closure=False, owner=owner)
            if inner := wrapped_by(method):
                self._follow_method(inner, owner)


def only_writes(use: Use, value: object, path: Sequence[Access]) -> bool:
    """Whether a use, such as `calls.append(x)`, learns nothing from the value."""
    if not path:
        return use.assigns
    is_builtin = type(value) in (list, set, dict, deque)
    return is_builtin and len(path) == 1 and (use.assigns or path[0] in _WRITES)


def _defaults(function: FunctionType) -> dict[str, Any]:
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    positional = zip(reversed(names), reversed(function.__defaults__ or ()), strict=False)
    return dict(positional) | (function.__kwdefaults__ or {})

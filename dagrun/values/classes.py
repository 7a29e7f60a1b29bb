"""Users' own record classes: dataclasses, pydantic models, named tuples and enums.

A record is stored as its class's name and its fields. A name in stored data never causes an
import: it is looked up among the classes that tasks' annotations have introduced.
"""

from __future__ import annotations

import dataclasses
import enum
import sys
import typing
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# A file whose stem is another module's name is imported under this prefix.
ALIAS_PREFIX = "_dagrun_"

_BUILT_INS = (bytes, deque, dict, float, frozenset, int, list, set, str, tuple)

_known: dict[str, type] = {}


class Fields(dict[str, Any]):
    """A record whose class is not known here, as a dict. It is encoded as that record again."""

    __slots__ = ("class_name", "state")
    class_name: str
    state: Any

    def __hash__(self) -> int:  # type: ignore[override]
        """A record that was a key, or a member of a set, still is."""
        return hash(tuple(v for v in self.values() if _is_hashable(v)))


def module_name(name: str) -> str:
    """A script is known by its file's stem, whether it is run or imported."""
    file = getattr(sys.modules.get(name), "__file__", None) if name == "__main__" else None
    return Path(file).stem if file else name.removeprefix(ALIAS_PREFIX)


def name_of(cls: type) -> str:
    return f"{module_name(cls.__module__)}.{cls.__qualname__}"


def is_record(cls: type) -> bool:
    return (
        dataclasses.is_dataclass(cls)
        or issubclass(cls, enum.Enum)
        or _is_named_tuple(cls)
        or _is_model(cls)
    )


def is_known(cls: type) -> bool:
    return cls is Fields or _known.get(name_of(cls)) is cls


def can_take_apart(value: object) -> bool:
    """Whether a value can be stored as its class's name and its fields."""
    cls = type(value)
    if dataclasses.is_dataclass(cls) and not issubclass(cls, enum.Enum):
        return not isinstance(value, _BUILT_INS)  # its fields are not all that it holds
    # A frozen dict may be a key, which a plain one could not be.
    return is_record(cls) or (isinstance(value, dict) and cls.__hash__ is not None)


def holds_record(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(holds_record, value.values()))
    is_container = isinstance(value, list | tuple | set | frozenset)
    return is_record(type(value)) or (is_container and any(map(holds_record, value)))


def introduce(classes: list[type]) -> None:
    """Let stored records of these classes be rebuilt in this process."""
    _known.update((name_of(cls), cls) for cls in classes)


def records_in(annotation: object) -> list[type]:
    """Find the record classes that a value of this type may hold, at any depth."""
    found: list[type] = []
    seen: set[int] = set()
    pending = [annotation]
    for part in pending:
        if id(part) in seen:
            continue
        seen.add(id(part))
        pending.extend(_parts_of(part))
        if isinstance(part, type) and is_record(part):
            found.append(part)
    return found


def _parts_of(annotation: Any) -> Iterator[object]:
    if origin := typing.get_origin(annotation):
        yield origin
        yield from typing.get_args(annotation)
    elif type(annotation).__name__ == "TypeAliasType":
        yield annotation.__value__
    elif isinstance(annotation, typing.NewType):
        yield annotation.__supertype__
    elif isinstance(annotation, type) and _is_model(annotation):
        yield from (field.annotation for field in vars(annotation)["__pydantic_fields__"].values())
        yield from annotation.__subclasses__()
    elif isinstance(annotation, type) and (
        is_record(annotation) or typing.is_typeddict(annotation)
    ):
        yield from hints_of(annotation).values()
        yield from type.__subclasses__(annotation)
        if issubclass(annotation, enum.Enum):
            yield from (type(member.value) for member in annotation)


def hints_of(owner: Any) -> dict[str, Any]:
    """Resolve annotations one by one, so that a name only a type checker sees spoils no other."""
    try:
        return typing.get_type_hints(owner)
    except Exception:
        names = getattr(owner, "__globals__", None) or vars(sys.modules.get(owner.__module__, sys))
    hints = {}
    for name, annotation in getattr(owner, "__annotations__", {}).items():
        holder = type("Holder", (), {"__annotations__": {name: annotation}})
        try:
            hints.update(typing.get_type_hints(holder, names))
        except Exception:
            continue
    return hints


def fields_of(record: Any) -> Any:
    """A record's fields by name, or an enum member's value."""
    fields = take_apart(record)[1]
    return fields | (record.model_extra or {}) if _is_model(type(record)) else fields


def take_apart(record: Any) -> list[Any]:
    """Return a record as `[class name, fields, hidden state]`."""
    cls = type(record)
    if cls is Fields:
        return [record.class_name, dict(record), record.state]
    if isinstance(record, enum.Enum):
        return [name_of(cls), record.value, None]
    if _is_named_tuple(cls):
        return [name_of(cls), record._asdict(), None]
    if _is_model(cls):
        state = [record.__pydantic_fields_set__, record.model_extra, record.__pydantic_private__]
        return [
            name_of(cls),
            {k: vars(record)[k] for k in cls.model_fields if k in vars(record)},
            state,
        ]
    if isinstance(record, dict) and not dataclasses.is_dataclass(cls):
        return [name_of(cls), dict(record), None]
    names = [field.name for field in dataclasses.fields(record)]
    fields = {name: getattr(record, name) for name in names if hasattr(record, name)}
    others = {k: v for k, v in _attributes_of(record).items() if k not in fields}
    return [name_of(cls), fields, others or None]


def _attributes_of(record: Any) -> dict[str, Any]:
    state: Any = object.__getstate__(record)
    in_dict, in_slots = state if isinstance(state, tuple) else (state, None)
    arguments = {"args": record.args} if isinstance(record, BaseException) else {}
    return {**(in_dict or {}), **(in_slots or {}), **arguments}


def rebuild(name: str, fields: Any, state: Any, *, trusted: bool) -> Any:
    """Rebuild a record without running its validation again, or return its plain fields."""
    cls: Any = _known.get(name) or (_find_imported(name) if trusted else None)
    if cls is None:
        if isinstance(fields, dict):
            fields = Fields(fields)
            fields.class_name, fields.state = name, state
        return fields
    if issubclass(cls, enum.Enum):
        return cls(fields)
    if _is_named_tuple(cls):
        has_changed = tuple(fields) != cls._fields
        return cls(**fields) if has_changed else tuple.__new__(cls, fields.values())
    record = (cls.__new__ if issubclass(cls, BaseException) else object.__new__)(cls)
    if not _is_model(cls):
        attributes = {k: v for k, v in fields.items() if not _is_computed(cls, k)} | (state or {})
    elif state is None:  # it was sent as some other kind of record
        return cls.model_validate(fields)
    else:
        slots = ("__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__")
        hidden = zip(slots, state, strict=True)
        # A root model has its empty slots on the class.
        attributes = {"__dict__": fields} | {
            slot: value for slot, value in hidden if value is not None or getattr(cls, slot)
        }
    for attribute, value in attributes.items():
        object.__setattr__(record, attribute, value)
    return record


def _find_imported(name: str) -> type | None:
    module, _, attribute = name.rpartition(".")
    cls = getattr(sys.modules.get(module), attribute, None)
    return cls if isinstance(cls, type) and is_record(cls) else None


def _is_computed(cls: type, name: str) -> bool:
    return isinstance(found := getattr(cls, name, None), property) and found.fset is None


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _is_named_tuple(cls: type) -> bool:
    return issubclass(cls, tuple) and hasattr(cls, "_fields")


def _is_model(cls: type) -> bool:
    return "__pydantic_fields__" in vars(cls) and hasattr(cls, "model_validate")

"""How the format's mappings are described, for the readers and for the JSON Schema alike."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from dagrun.model import option_types
from dagrun.model.option_types import Schema


@dataclass(frozen=True)
class MappingSpec:
    """A mapping with known keys, each with its JSON Schema.

    If there are `kinds`, it has exactly one of them; each lists the keys that go only with it.
    `noun` is what an unknown key is called in messages. `misplaced` has a hint for each key that
    belongs in another mapping.
    """

    keys: dict[str, Schema]
    required: tuple[str, ...] = ()
    kinds: dict[str, tuple[str, ...]] = field(default_factory=dict)
    noun: str = "key"
    misplaced: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def companions(self) -> frozenset[str]:
        return frozenset(key for keys in self.kinds.values() for key in keys)


def choice(keys: dict[str, Schema], noun: str) -> MappingSpec:
    return MappingSpec(keys, kinds=dict.fromkeys(keys, ()), noun=noun)


def ref(name: str) -> Schema:
    """Refer to a `MappingSpec` by its name in lower case, or to a definition in `schema`."""
    return {"$ref": f"#/$defs/{name}"}


def any_of(*schemas: Schema) -> Schema:
    return {"anyOf": list(schemas)}


def list_of(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def mapping_of(value: Schema) -> Schema:
    return {"type": "object", "additionalProperties": value}


def at_least(least: int) -> Schema:
    return {"type": "integer", "minimum": least}


def named(spec: str, *name_keys: str) -> Schema:
    """A mapping by name, or a list whose entries hold their names."""
    with_name = any_of(*({"required": [key]} for key in name_keys))
    return any_of(mapping_of(ref(spec)), list_of(ref(spec) | with_name))


# Only a key that takes anything can be null. For the others, null is the same as leaving it out.
ANY: Schema = {}
STRING: Schema = {"type": "string"}
FLAG = option_types.FLAG.schema
TEXT = option_types.TEXT.schema
TEXTS = any_of(TEXT, list_of(TEXT))
REFERENCE: Schema = {"type": "string", "pattern": r"^\s*\$\{[\s\S]*\}\s*$"}

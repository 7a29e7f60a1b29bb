"""The keys of every mapping in the format. The readers check by these, and the schema shows them.

A key's value is its JSON Schema. `ref` names a `Shape` here, or a definition in `schema.py`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

from dagrun.authoring.options import HOOK_FAILURE_POLICIES, STEP_FAILURE_POLICIES
from dagrun.model.datatypes import DATA_TYPES

Schema: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Shape:
    """A mapping with known keys.

    If there are `kinds`, it has exactly one of them; each lists the keys that go only with it.
    `noun` is what an unknown key is called in messages.
    """

    keys: dict[str, Schema]
    required: tuple[str, ...] = ()
    kinds: dict[str, tuple[str, ...]] = field(default_factory=dict)
    noun: str = "key"

    @cached_property
    def companions(self) -> frozenset[str]:
        return frozenset(key for keys in self.kinds.values() for key in keys)


def choice(keys: dict[str, Schema], noun: str) -> Shape:
    return Shape(keys, kinds=dict.fromkeys(keys, ()), noun=noun)


def ref(name: str) -> Schema:
    return {"$ref": f"#/$defs/{name}"}


def any_of(*schemas: Schema) -> Schema:
    return {"anyOf": list(schemas)}


def list_of(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def mapping_of(value: Schema) -> Schema:
    return {"type": "object", "additionalProperties": value}


def at_least(least: int) -> Schema:
    return {"type": "integer", "minimum": least}


def named(shape: str, *name_keys: str) -> Schema:
    """A mapping by name, or a list whose entries hold their names."""
    with_name = any_of(*({"required": [key]} for key in name_keys))
    return any_of(mapping_of(ref(shape)), list_of(ref(shape) | with_name))


# Only a key that takes anything can be null. For the others, null is the same as leaving it out.
ANY: Schema = {}
STRING: Schema = {"type": "string"}
FLAG: Schema = {"type": "boolean"}
TEXT: Schema = {"type": ["string", "number", "boolean"]}  # read as typed
TEXTS = any_of(TEXT, list_of(TEXT))
REFERENCE: Schema = {"type": "string", "pattern": r"^\s*\$\{[\s\S]*\}\s*$"}
DURATION = any_of(
    {"type": "number", "minimum": 0},
    {"type": "string", "pattern": r"^([0-9.]+ *(ms|s|m|h|d) *)+$|^[0-9.]+$"},
)
DATA_TYPE: Schema = {"enum": list(DATA_TYPES)}

OPTIONS: dict[str, Schema] = {
    "retries": at_least(0),
    "backoff": DURATION,
    "timeout": DURATION,
    "on_failure": {"enum": list(STEP_FAILURE_POLICIES)},
    "always": FLAG,
    "priority": {"type": "integer"},
    "estimate": DURATION,
    "meta": {"type": "object"},
    "pool": TEXT,
    "queue": TEXT,
    "keep": FLAG,
    "cache": FLAG,
    "memoize": any_of(FLAG, DURATION),
    "version": TEXT,
    "batch": FLAG,
}
ENV = mapping_of(any_of(TEXT, {"type": "null"}))
DEFAULTS = Shape({**OPTIONS, "env": ENV}, noun="option")
DECLARATION = Shape({"type": DATA_TYPE, "default": ANY})
POOL = Shape({"size": at_least(1), "rate": {"type": "number", "exclusiveMinimum": 0}})

_DECLARATIONS = mapping_of(any_of(DATA_TYPE, ref("declaration"), {"type": "null"}))
_HOOKS = dict.fromkeys(("pre_steps", "post_steps"), any_of(list_of(ref("hook")), ref("hook")))
_BODIES = {"steps": named("step", "id"), "stages": named("stage", "id", "name")}
_SHARED = {
    "params": _DECLARATIONS,
    "variables": _DECLARATIONS,
    "defaults": ref("defaults"),
    "output": ANY,
    "pools": mapping_of(any_of(at_least(1), ref("pool"))),
    "include": TEXTS,
}
PIPELINE = Shape(
    {
        "$schema": STRING,
        "name": TEXT,
        **_BODIES,
        **_SHARED,
        **_HOOKS,
        "policy": STRING,
        "max_concurrent": at_least(1),
        "on_failure": OPTIONS["on_failure"],
        "timeout": DURATION,
    },
    kinds=dict.fromkeys(_BODIES, ()),
)

_AROUND_ANY_STEP = {
    "id": TEXT,
    "needs": TEXTS,
    "reads": TEXTS,
    "writes": TEXTS,
    "when": TEXT,
    "for_each": any_of(REFERENCE, {"type": "array"}),
    "env": ENV,
    **_HOOKS,
    **OPTIONS,
}
_NESTING = {**_BODIES, "uses": STRING, "with": {"type": "object"}, "input": ANY, **_SHARED}
NESTED_KINDS = {
    "steps": ("with", "input", *_SHARED),
    "stages": ("with", "input", *_SHARED),
    "uses": ("with", "input"),
}
STAGE = Shape({"name": TEXT, **_NESTING, **_AROUND_ANY_STEP}, kinds=NESTED_KINDS)
STEP = Shape(
    {
        "task": STRING,
        "command": any_of(REFERENCE, list_of(any_of(TEXT, {"type": "null"})) | {"minItems": 1}),
        "shell": TEXT,
        "value": ANY,
        "check": any_of(TEXT, ref("check")),
        "message": TEXT,
        "log": any_of(TEXT, ref("log")),
        **_NESTING,
        "with": {"type": ["object", "array"]},
        **_AROUND_ANY_STEP,
    },
    kinds={
        "task": ("with",),
        "command": (),
        "shell": (),
        "value": (),
        **NESTED_KINDS,
        "check": ("message",),
        "log": (),
    },
)
CHECK = Shape({"condition": TEXT, "message": TEXT}, required=("condition",))
LOG = Shape({"message": TEXT}, required=("message",))

_HOOK_FAILURE = {"on_failure": {"enum": list(HOOK_FAILURE_POLICIES)}}
HOOK = Shape({"set_var": TEXT, **STEP.keys, **_HOOK_FAILURE}, kinds=STEP.kinds)
ASSIGNMENTS = Shape(
    {"set_var": {"type": "object"}, "when": TEXT, **_HOOK_FAILURE}, required=("set_var",)
)

# Step lists.

_PATH: Schema = {"type": "string", "pattern": r"^\$"}
STEP_LIST_FILE = Shape(
    {"$schema": STRING, "name": TEXT, "include": TEXTS, "pipeline": ref("step_list")},
    required=("pipeline",),
)
STEP_LIST = Shape({"steps": list_of(ref("listed_step"))}, required=("steps",))
LISTED_STEP = Shape(
    {"id": TEXT, "operation": ref("operation"), "input": ref("binding")},
    required=("id", "operation"),
)
OPERATION = choice({"tool": any_of(STRING, ref("tool")), "pattern": ref("pattern")}, "operation")
TOOL = Shape({"name": STRING}, required=("name",))
PATTERN = choice(
    {
        "pipeline": ref("step_list"),
        "mapEach": ref("map_each"),
        "scatterGather": ref("scatter_gather"),
    },
    "pattern",
)
MAP_EACH = Shape({"inner": ref("operation")}, required=("inner",))
SCATTER_GATHER = Shape(
    {
        "targets": list_of(ref("operation")) | {"minItems": 1},
        "aggregation": ref("aggregation"),
        "failFast": FLAG,
        "timeoutMs": at_least(1),
    },
    required=("targets",),
)
AGGREGATION = Shape({"ops": list_of(ref("aggregation_op"))})
AGGREGATION_OP = choice(
    {
        "flatten": FLAG,
        "sort": ref("sort"),
        "dedupe": ref("dedupe"),
        "limit": ref("limit"),
        "concat": FLAG,
        "merge": FLAG,
    },
    "aggregation op",
)
SORT_ORDERS = ("asc", "desc")
SORT = Shape({"field": _PATH, "order": {"enum": list(SORT_ORDERS)}})
DEDUPE = Shape({"field": _PATH})
LIMIT = Shape({"count": at_least(0)}, required=("count",))
BINDING = choice(
    {
        "input": ref("input_binding"),
        "path": _PATH,
        "step": ref("step_binding"),
        "constant": ANY,
        "construct": ref("construct"),
    },
    "binding",
)
INPUT_BINDING = Shape({"path": _PATH})
STEP_BINDING = Shape({"stepId": TEXT, "path": _PATH}, required=("stepId",))

"""The keys of the format's mappings. The readers check by these, and the schema shows them."""

from __future__ import annotations

from dagrun.authoring.files.kinds import KINDS
from dagrun.authoring.files.parts import DATA_TYPE
from dagrun.authoring.files.specs import (
    ANY,
    FLAG,
    REFERENCE,
    STRING,
    TEXT,
    TEXTS,
    MappingSpec,
    any_of,
    at_least,
    choice,
    list_of,
    mapping_of,
    named,
    ref,
)
from dagrun.model.option_types import Schema
from dagrun.model.options import OPTIONS

_OPTIONS = {name: option.type.schema for name, option in OPTIONS.items()}
ENV = mapping_of(any_of(TEXT, {"type": "null"}))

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
PIPELINE = MappingSpec(
    {
        "$schema": STRING,
        "name": TEXT,
        **_BODIES,
        **_SHARED,
        **_HOOKS,
        "policy": STRING,
        "max_concurrent": at_least(1),
        "on_failure": _OPTIONS["on_failure"],
        "timeout": _OPTIONS["timeout"],
    },
    kinds=dict.fromkeys(_BODIES, ()),
    misplaced=dict.fromkeys(
        [*_OPTIONS, "env", "cwd"], " To give it to every step, put it under `defaults`."
    ),
)

_AROUND_ANY_STEP = {
    "id": TEXT,
    "needs": TEXTS,
    "reads": TEXTS,
    "writes": TEXTS,
    "when": TEXT,
    "for_each": any_of(REFERENCE, {"type": "array"}),
    "env": ENV,
    "cwd": TEXT,
    **_HOOKS,
    **_OPTIONS,
}
_NESTING = {**_BODIES, "uses": STRING, "with": {"type": "object"}, "input": ANY, **_SHARED}
NESTED_KINDS = {
    "steps": ("with", "input", *_SHARED),
    "stages": ("with", "input", *_SHARED),
    "uses": ("with", "input"),
}

_STEP_KEYS = {
    **_NESTING,
    **{key: schema for kind in KINDS.values() for key, schema in kind.companions.items()},
    **{key: kind.schema for key, kind in KINDS.items()},
    **_AROUND_ANY_STEP,
}
STEP = MappingSpec(
    _STEP_KEYS,
    kinds={key: tuple(kind.companions) for key, kind in KINDS.items()} | NESTED_KINDS,
    misplaced={"set_var": " Only a hook has it: list one under the step's `post_steps`."},
)
STAGE = MappingSpec(
    {"name": TEXT, **_NESTING, **_AROUND_ANY_STEP},
    kinds=NESTED_KINDS,
    misplaced=dict.fromkeys(KINDS, " A stage holds steps: put it in one, under `steps`."),
)
DEFAULTS = MappingSpec(
    {**_OPTIONS, "env": ENV, "cwd": TEXT},
    noun="option",
    misplaced=dict.fromkeys(_STEP_KEYS, " It cannot be a default: give it to each step."),
)
_HOOK_FAILURE = {"on_failure": OPTIONS["on_failure"].type_for(hook=True).schema}
HOOK = MappingSpec({"set_var": TEXT, **STEP.keys, **_HOOK_FAILURE}, kinds=STEP.kinds)
ASSIGNMENTS = MappingSpec(
    {"set_var": {"type": "object"}, "when": TEXT, **_HOOK_FAILURE}, required=("set_var",)
)

# Step lists.

_PATH: Schema = {"type": "string", "pattern": r"^\$"}
STEP_LIST_FILE = MappingSpec(
    {"$schema": STRING, "name": TEXT, "include": TEXTS, "pipeline": ref("step_list")},
    required=("pipeline",),
)
STEP_LIST = MappingSpec({"steps": list_of(ref("listed_step"))}, required=("steps",))
LISTED_STEP = MappingSpec(
    {"id": TEXT, "operation": ref("operation"), "input": ref("binding")},
    required=("id", "operation"),
)
OPERATION = choice({"tool": any_of(STRING, ref("tool")), "pattern": ref("pattern")}, "operation")
TOOL = MappingSpec({"name": STRING}, required=("name",))
PATTERN = choice(
    {
        "pipeline": ref("step_list"),
        "mapEach": ref("map_each"),
        "scatterGather": ref("scatter_gather"),
    },
    "pattern",
)
MAP_EACH = MappingSpec({"inner": ref("operation")}, required=("inner",))
SCATTER_GATHER = MappingSpec(
    {
        "targets": list_of(ref("operation")) | {"minItems": 1},
        "aggregation": ref("aggregation"),
        "failFast": FLAG,
        "timeoutMs": at_least(1),
    },
    required=("targets",),
)
AGGREGATION = MappingSpec({"ops": list_of(ref("aggregation_op"))})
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
SORT = MappingSpec({"field": _PATH, "order": {"enum": list(SORT_ORDERS)}})
DEDUPE = MappingSpec({"field": _PATH})
LIMIT = MappingSpec({"count": at_least(0)}, required=("count",))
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
INPUT_BINDING = MappingSpec({"path": _PATH})
STEP_BINDING = MappingSpec({"stepId": TEXT, "path": _PATH}, required=("stepId",))

"""The JSON Schema of pipeline files and step lists, for editors."""

from __future__ import annotations

import copy

from dagrun.authoring.files import grammar, kinds, parts
from dagrun.authoring.files.dialects import added_definitions, extended
from dagrun.authoring.files.specs import ANY, MappingSpec, any_of, mapping_of, ref
from dagrun.model.option_types import Schema


def json_schema() -> Schema:
    definitions = {
        name.lower(): _schema_of(extended(spec))
        for module in (grammar, kinds, parts)
        for name, spec in vars(module).items()
        if isinstance(spec, MappingSpec)
    }
    definitions["hook"] = any_of(definitions["hook"], ref("assignments"))
    fields = mapping_of(ref("binding"))
    wrapped = {"properties": {"fields": fields}, "required": ["fields"], "maxProperties": 1}
    definitions["construct"] = any_of(fields, {"type": "object", **wrapped})
    schema = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "dagrun pipeline",
        "if": {"required": ["pipeline"]},
        "then": ref("step_list_file"),
        "else": ref("pipeline"),
        "$defs": added_definitions() | definitions,
    }
    return copy.deepcopy(schema)


def _schema_of(spec: MappingSpec) -> Schema:
    needed = {*spec.required, *spec.kinds}
    properties = {
        key: schema if key in needed or schema is ANY else any_of(schema, {"type": "null"})
        for key, schema in spec.keys.items()
    }
    result: Schema = {
        "type": "object",
        "properties": {"description": ANY, **properties},
        "patternProperties": {"^x-": ANY},
        "additionalProperties": False,
    }
    if spec.required:
        result["required"] = list(spec.required)
    if spec.kinds:
        result["oneOf"] = [{"required": [kind]} for kind in spec.kinds]
    if spec.companions:
        result["dependentSchemas"] = {
            kind: {"properties": dict.fromkeys(sorted(spec.companions.difference(own)), False)}
            for kind, own in spec.kinds.items()
        }
    return result

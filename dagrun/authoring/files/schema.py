"""The JSON Schema of pipeline files and step lists, for editors."""

from __future__ import annotations

import copy

from dagrun.authoring.files import shapes
from dagrun.authoring.files.dialects import added_definitions, extended
from dagrun.authoring.files.shapes import ANY, Schema, Shape, any_of, mapping_of, ref


def json_schema() -> Schema:
    definitions = {
        name.lower(): _schema_of(extended(shape))
        for name, shape in vars(shapes).items()
        if isinstance(shape, Shape)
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


def _schema_of(shape: Shape) -> Schema:
    needed = {*shape.required, *shape.kinds}
    properties = {
        key: schema if key in needed or schema is ANY else any_of(schema, {"type": "null"})
        for key, schema in shape.keys.items()
    }
    result: Schema = {
        "type": "object",
        "properties": {"description": ANY, **properties},
        "patternProperties": {"^x-": ANY},
        "additionalProperties": False,
    }
    if shape.required:
        result["required"] = list(shape.required)
    if shape.kinds:
        result["oneOf"] = [{"required": [kind]} for kind in shape.kinds]
    if shape.companions:
        result["dependentSchemas"] = {
            kind: {"properties": dict.fromkeys(sorted(shape.companions.difference(own)), False)}
            for kind, own in shape.kinds.items()
        }
    return result

"""Pipeline files, step lists, and files of input or parameters, in YAML or JSON."""

from dagrun.authoring.files.data import parse_json, read_data, read_params
from dagrun.authoring.files.reading import read_leniently, read_pipeline
from dagrun.authoring.files.schema import json_schema

__all__ = [
    "json_schema",
    "parse_json",
    "read_data",
    "read_leniently",
    "read_params",
    "read_pipeline",
]

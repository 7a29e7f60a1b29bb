"""Readers for the parts of a pipeline file that hold no steps."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from dagrun.authoring.files import values
from dagrun.authoring.files.documents import suggest_file
from dagrun.authoring.files.nodes import (
    DocumentNode,
    Entries,
    Items,
    Scalar,
    describe,
    is_null,
    to_data,
)
from dagrun.authoring.files.source import MappingFields, SourceFile
from dagrun.authoring.files.specs import ANY, MappingSpec, at_least
from dagrun.errors import did_you_mean
from dagrun.model.datatypes import DATA_TYPES, DataType
from dagrun.model.expressions import NULL, Expr, const
from dagrun.model.option_types import Schema, whole_number
from dagrun.model.options import NO_OPTIONS, OPTIONS, OptionError, Options, parse_option
from dagrun.model.pipeline import Declaration, Env
from dagrun.model.pools import Pool, parse_pools

T = TypeVar("T")

DATA_TYPE: Schema = {"enum": list(DATA_TYPES)}
DECLARATION = MappingSpec({"type": DATA_TYPE, "default": ANY})
POOL = MappingSpec({"size": at_least(1), "rate": {"type": "number", "exclusiveMinimum": 0}})


def needs(source: SourceFile, node: DocumentNode, key: str) -> tuple[str, ...]:
    return tuple(each(source, node, f"an entry of {key}", plain_text))


def paths(source: SourceFile, node: DocumentNode, key: str) -> tuple[Expr, ...]:
    return tuple(each(source, node, f"an entry of {key}", values.template))


def for_each(source: SourceFile, node: DocumentNode, key: str) -> Expr:
    if isinstance(node, Items):
        return values.expression(source, node, key)
    if not (reference := values.list_reference(source, node)):
        source.fail(
            node,
            f"{key} must be a list, or one reference such as ${{steps.ID}}, not {describe(node)}.",
        )
    return reference


def env(source: SourceFile, node: DocumentNode, key: str) -> Env:
    variables = []
    for name, value in source.entries(node, key):
        if not name.text or "=" in name.text or "\0" in name.text:
            source.report(name, f"{name.text!r} cannot name a variable in env. Write NAME: value.")
        elif expr := source.attempt(values.template, source, value, f"env {name.text!r}"):
            variables.append((name.text, expr))
    return tuple(variables)


def plain_text(source: SourceFile, node: DocumentNode, what: str) -> str:
    """Text that is needed before the run starts."""
    text = source.text(node, what)
    if "${" in text:
        source.fail(node, f"{what} cannot hold a reference. Write the name or the value itself.")
    return text


def count(source: SourceFile, node: DocumentNode, key: str, least: int = 1) -> int:
    text = plain_text(source, node, key)
    return source.checked(node, key, lambda: whole_number(text, least))


def option(source: SourceFile, node: DocumentNode, key: str, hook: bool = False) -> Any:
    read = plain_text if isinstance(node, Scalar) else values.data
    try:
        return parse_option(key, read(source, node, key), hook=hook)
    except OptionError as error:
        source.fail(node, str(error))


def options(source: SourceFile, fields: MappingFields, *, hook: bool = False) -> Options:
    """Read the step options that are among the fields."""
    given = {
        key: source.attempt(option, source, node, key, hook)
        for key, node in fields.items()
        if key in OPTIONS
    }
    return Options(**given) if given else NO_OPTIONS


def declarations(source: SourceFile, node: DocumentNode, key: str) -> tuple[Declaration, ...]:
    what = "parameter" if key == "params" else "variable"
    # A faulty one stays, taking anything, so that each use of it is not another problem.
    return tuple(
        source.attempt(_declaration, source, name, value, what)
        or Declaration(name.text, None, NULL, source.location(name))
        for name, value in source.entries(node, key)
    )


def _declaration(source: SourceFile, key: Scalar, node: DocumentNode, what: str) -> Declaration:
    name, location = source.name(key, what), source.location(key)
    if is_null(node):
        return Declaration(name, location=location)
    if isinstance(node, Scalar):
        return Declaration(
            name, _data_type(source, node, " Or write {default: VALUE}."), None, location
        )
    fields = source.fields(node, DECLARATION, f"{what} {name!r}")
    type = _data_type(source, fields["type"]) if "type" in fields else None
    if "default" not in fields:
        return Declaration(name, type, None, location)
    default = values.typed_data(source, fields["default"], f"default of {what} {name!r}", type)
    return Declaration(name, type, const(default), location)


def _data_type(source: SourceFile, node: DocumentNode, otherwise: str = "") -> DataType:
    name = source.text(node, "type")
    if name not in DATA_TYPES:
        hint = did_you_mean(name, DATA_TYPES) or f" Use one of {', '.join(DATA_TYPES)}.{otherwise}"
        source.fail(node, f"unknown type {describe(node)}.{hint}")
    return name


def pools(source: SourceFile, node: DocumentNode, key: str) -> tuple[Pool, ...]:
    found = (source.attempt(_pool, source, *entry) for entry in source.entries(node, key))
    return tuple(filter(None, found))


def _pool(source: SourceFile, name: Scalar, node: DocumentNode) -> Pool:
    faults = source.state.faults
    given = to_data(node)
    if isinstance(node, Entries):
        fields = source.fields(node, POOL, f"pool {name.text!r}")
        given = {key: to_data(value) for key, value in fields.items()}
    try:
        return parse_pools({name.text: given})[0]
    except OptionError as error:
        if source.state.faults == faults:
            source.report(name, str(error))
        return Pool(name.text, size=1)  # so that each step that names it is not another problem


def includes(source: SourceFile, node: DocumentNode, key: str) -> tuple[str, ...]:
    return tuple(each(source, node, f"an entry of {key}", _include))


def _include(source: SourceFile, node: DocumentNode, what: str) -> str:
    name = plain_text(source, node, what)
    if not name.endswith(".py") and all(part.isidentifier() for part in name.split(".")):
        return name
    return os.path.abspath(file_beside(source, node, name))


def file_beside(source: SourceFile, node: DocumentNode, name: str) -> Path:
    """The file that `name` means, relative to the file that names it."""
    path = source.path.parent / name
    if not os.path.isfile(path):
        hint = suggest_file(path) or " The path is relative to the file that names it."
        source.fail(node, f"there is no file {str(path)!r}.{hint}")
    return path


def each(
    source: SourceFile,
    node: DocumentNode,
    what: str,
    read: Callable[[SourceFile, DocumentNode, str], T],
) -> Iterator[T]:
    """Read each item of a list, or a lone value that stands for a list of one."""
    for item in node.items if isinstance(node, Items) else [node]:
        if (result := source.attempt(read, source, item, what)) is not None:
            yield result

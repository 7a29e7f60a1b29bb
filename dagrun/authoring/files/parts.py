"""Readers for the parts of a pipeline file that hold no steps."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from dagrun.authoring.files import shapes, values
from dagrun.authoring.files.documents import suggest_file
from dagrun.authoring.files.nodes import Entries, Items, Node, Scalar, describe, is_null, to_data
from dagrun.authoring.files.source import Fields, Source
from dagrun.authoring.options import OptionError, parse_option, parse_pools, whole_number
from dagrun.authoring.references import list_expression
from dagrun.errors import did_you_mean
from dagrun.model.datatypes import DATA_TYPES
from dagrun.model.expressions import NULL, Expr, apply, const
from dagrun.model.pipeline import (
    NO_OPTIONS,
    Action,
    Call,
    Command,
    DataType,
    Declaration,
    Env,
    Options,
    Pool,
    Shell,
    Value,
)

T = TypeVar("T")

# Narrower than `${ROOT`, because `${item:-x}` and `${steps[@]}` are the shell's own.
_REFERENCE_IN_SCRIPT = re.compile(
    r"""(?<!\$)\$\{\s*(?:(?:param|steps|var|env)(?:\.|\[["'])"""
    r"""|(?:input|item)(?=\s*(?:[.}]|\?\?|\[[-0-9"'])))[^}\n]{0,60}\}?"""
)


def _task(source: Source, fields: Fields) -> Action:
    name = source.text(fields["task"], "task")
    given = fields.get("with")
    if given is None:
        return Call(name)
    if isinstance(given, Scalar):
        source.fail(
            given,
            f"with must be a mapping of keywords or a list of positions, not {describe(given)}. "
            "For one argument, put it in [ ].",
        )
    if isinstance(given, Items):
        return Call(name, tuple(values.expression(source, item, "with") for item in given.items))
    pairs = given.entries.values()
    return Call(name, (), tuple((k.text, values.expression(source, v, "with")) for k, v in pairs))


def _command(source: Source, fields: Fields) -> Action:
    node = fields["command"]
    if isinstance(node, Items) and node.items:
        return Command(list_expression(list(_each(source, node, "an argument", values.template))))
    if not (reference := values.list_reference(source, node)):
        source.fail(
            node,
            "command must be a list of a program and its arguments, such as [ls, -l]. "
            "For a command line or a script, use shell.",
        )
    return Command(reference)


def _shell(source: Source, fields: Fields) -> Action:
    node = fields["shell"]
    script = source.text(node, "shell")
    if found := _REFERENCE_IN_SCRIPT.search(script):
        source.fail(
            node,
            f"a shell script cannot hold the reference {found[0]}, or data could run as code. "
            f'Pass it through env, as in env: {{VALUE: "{found[0]}"}}, and use "$VALUE". '
            "For a shell variable of that name, write $${.",
        )
    return Shell(script.replace("$${", "${"))


def _value(source: Source, fields: Fields) -> Action:
    return Value(values.expression(source, fields["value"], "value"))


def _check(source: Source, fields: Fields) -> Action:
    node, message = fields["check"], source.optional(fields, "message", values.template)
    if isinstance(node, Entries):
        inner = source.fields(node, shapes.CHECK, "check")
        node = inner["condition"]
        message = source.optional(inner, "message", values.template) or message
    condition = values.condition(source, node, "check")
    return Value(
        apply("check", condition.expr, message or const(f"check failed: {condition.text}"))
    )


def _log(source: Source, fields: Fields) -> Action:
    if isinstance(node := fields["log"], Entries):
        node = source.fields(node, shapes.LOG, "log")["message"]
    return Value(apply("log", values.template(source, node, "log")))


# The reader of each kind of step that is not a nested pipeline. Their keys are in `shapes`.
ACTIONS: dict[str, Callable[[Source, Fields], Action]] = {
    "task": _task,
    "command": _command,
    "shell": _shell,
    "value": _value,
    "check": _check,
    "log": _log,
}


def needs(source: Source, node: Node, key: str) -> tuple[str, ...]:
    return tuple(_each(source, node, f"an entry of {key}", plain_text))


def paths(source: Source, node: Node, key: str) -> tuple[Expr, ...]:
    return tuple(_each(source, node, f"an entry of {key}", values.template))


def for_each(source: Source, node: Node, key: str) -> Expr:
    if isinstance(node, Items):
        return values.expression(source, node, key)
    if not (reference := values.list_reference(source, node)):
        source.fail(
            node,
            f"{key} must be a list, or one reference such as ${{steps.ID}}, not {describe(node)}.",
        )
    return reference


def env(source: Source, node: Node, key: str) -> Env:
    variables = []
    for name, value in source.entries(node, key):
        if not name.text or "=" in name.text or "\0" in name.text:
            source.report(name, f"{name.text!r} cannot name a variable in env. Write NAME: value.")
        elif expr := source.attempt(values.template, source, value, f"env {name.text!r}"):
            variables.append((name.text, expr))
    return tuple(variables)


def plain_text(source: Source, node: Node, what: str) -> str:
    """Text that is needed before the run starts."""
    text = source.text(node, what)
    if "${" in text:
        source.fail(node, f"{what} cannot hold a reference. Write the name or the value itself.")
    return text


def count(source: Source, node: Node, key: str, least: int = 1) -> int:
    text = plain_text(source, node, key)
    return source.checked(node, key, lambda: whole_number(text, least))


def option(source: Source, node: Node, key: str, hook: bool = False) -> Any:
    read = plain_text if isinstance(node, Scalar) else values.data
    try:
        return parse_option(key, read(source, node, key), hook=hook)
    except OptionError as error:
        source.fail(node, str(error))


def options(source: Source, fields: Fields, *, hook: bool = False) -> Options:
    """Read the step options that are among the fields."""
    given = {
        key: source.attempt(option, source, node, key, hook)
        for key, node in fields.items()
        if key in shapes.OPTIONS
    }
    return Options(**given) if given else NO_OPTIONS


def defaults(source: Source, node: Node, key: str) -> tuple[Options, Env]:
    fields = source.fields(node, shapes.DEFAULTS, key)
    return options(source, fields), source.optional(fields, "env", env) or ()


def declarations(source: Source, node: Node, key: str) -> tuple[Declaration, ...]:
    what = "parameter" if key == "params" else "variable"
    # A faulty one stays, taking anything, so that each use of it is not another problem.
    return tuple(
        source.attempt(_declaration, source, name, value, what)
        or Declaration(name.text, None, NULL, source.place(name))
        for name, value in source.entries(node, key)
    )


def _declaration(source: Source, key: Scalar, node: Node, what: str) -> Declaration:
    name, place = source.name(key, what), source.place(key)
    if is_null(node):
        return Declaration(name, place=place)
    if isinstance(node, Scalar):
        return Declaration(
            name, _data_type(source, node, " Or write {default: VALUE}."), None, place
        )
    fields = source.fields(node, shapes.DECLARATION, f"{what} {name!r}")
    type = _data_type(source, fields["type"]) if "type" in fields else None
    if "default" not in fields:
        return Declaration(name, type, None, place)
    default = values.typed_data(source, fields["default"], f"default of {what} {name!r}", type)
    return Declaration(name, type, const(default), place)


def _data_type(source: Source, node: Node, otherwise: str = "") -> DataType:
    name = source.text(node, "type")
    if name not in DATA_TYPES:
        hint = did_you_mean(name, DATA_TYPES) or f" Use one of {', '.join(DATA_TYPES)}.{otherwise}"
        source.fail(node, f"unknown type {describe(node)}.{hint}")
    return name


def pools(source: Source, node: Node, key: str) -> tuple[Pool, ...]:
    found = (source.attempt(_pool, source, *entry) for entry in source.entries(node, key))
    return tuple(filter(None, found))


def _pool(source: Source, name: Scalar, node: Node) -> Pool:
    faults = source.tally.faults
    given = to_data(node)
    if isinstance(node, Entries):
        fields = source.fields(node, shapes.POOL, f"pool {name.text!r}")
        given = {key: to_data(value) for key, value in fields.items()}
    try:
        return parse_pools({name.text: given})[0]
    except OptionError as error:
        if source.tally.faults == faults:
            source.report(name, str(error))
        return Pool(name.text, size=1)  # so that each step that names it is not another problem


def includes(source: Source, node: Node, key: str) -> tuple[str, ...]:
    return tuple(_each(source, node, f"an entry of {key}", _include))


def _include(source: Source, node: Node, what: str) -> str:
    name = plain_text(source, node, what)
    if not name.endswith(".py") and all(part.isidentifier() for part in name.split(".")):
        return name
    return os.path.abspath(file_beside(source, node, name))


def file_beside(source: Source, node: Node, name: str) -> Path:
    """The file that `name` means, relative to the file that names it."""
    path = source.path.parent / name
    if not os.path.isfile(path):
        hint = suggest_file(path) or " The path is relative to the file that names it."
        source.fail(node, f"there is no file {str(path)!r}.{hint}")
    return path


def _each(
    source: Source, node: Node, what: str, read: Callable[[Source, Node, str], T]
) -> Iterator[T]:
    """Read each item of a list, or a lone value that stands for a list of one."""
    for item in node.items if isinstance(node, Items) else [node]:
        if (result := source.attempt(read, source, item, what)) is not None:
            yield result

"""The kinds of step that a pipeline file has, nested pipelines apart. `KINDS` is their table."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from dagrun.authoring.files import parts, values
from dagrun.authoring.files.nodes import Entries, Items, Scalar, describe
from dagrun.authoring.files.source import MappingFields, SourceFile
from dagrun.authoring.files.specs import (
    ANY,
    REFERENCE,
    STRING,
    TEXT,
    MappingSpec,
    any_of,
    list_of,
    ref,
)
from dagrun.authoring.references import list_expression
from dagrun.model.actions import Call, Command, Shell, Value
from dagrun.model.expressions import apply, const
from dagrun.model.option_types import Schema
from dagrun.model.pipeline import Action

CHECK = MappingSpec({"condition": TEXT, "message": TEXT}, required=("condition",))
LOG = MappingSpec({"message": TEXT}, required=("message",))

# Narrower than `${ROOT`, because `${item:-x}` and `${steps[@]}` are the shell's own.
_REFERENCE_IN_SCRIPT = re.compile(
    r"""(?<!\$)\$\{\s*(?:(?:param|steps|var|env)(?:\.|\[["'])"""
    r"""|(?:input|item)(?=\s*(?:[.}]|\?\?|\[[-0-9"'])))[^}\n]{0,60}\}?"""
)


@dataclass(frozen=True)
class KindSyntax:
    """How one kind is written: the schema of its own key, and the keys that go only with it."""

    read: Callable[[SourceFile, MappingFields], Action]
    schema: Schema
    companions: Mapping[str, Schema] = field(default_factory=dict)


def _task(source: SourceFile, fields: MappingFields) -> Action:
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


def _command(source: SourceFile, fields: MappingFields) -> Action:
    node = fields["command"]
    if isinstance(node, Items) and node.items:
        return Command(
            list_expression(list(parts.each(source, node, "an argument", values.template)))
        )
    if not (reference := values.list_reference(source, node)):
        source.fail(
            node,
            "command must be a list of a program and its arguments, such as [ls, -l]. "
            "For a command line or a script, use shell.",
        )
    return Command(reference)


def _shell(source: SourceFile, fields: MappingFields) -> Action:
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


def _value(source: SourceFile, fields: MappingFields) -> Action:
    return Value(values.expression(source, fields["value"], "value"))


def _check(source: SourceFile, fields: MappingFields) -> Action:
    node, message = fields["check"], source.optional(fields, "message", values.template)
    if isinstance(node, Entries):
        inner = source.fields(node, CHECK, "check")
        node = inner["condition"]
        message = source.optional(inner, "message", values.template) or message
    condition = values.condition(source, node, "check")
    return Value(
        apply("check", condition.expr, message or const(f"check failed: {condition.text}"))
    )


def _log(source: SourceFile, fields: MappingFields) -> Action:
    if isinstance(node := fields["log"], Entries):
        node = source.fields(node, LOG, "log")["message"]
    return Value(apply("log", values.template(source, node, "log")))


KINDS = {
    "task": KindSyntax(_task, STRING, companions={"with": {"type": ["object", "array"]}}),
    "command": KindSyntax(
        _command, any_of(REFERENCE, list_of(any_of(TEXT, {"type": "null"})) | {"minItems": 1})
    ),
    "shell": KindSyntax(_shell, TEXT),
    "value": KindSyntax(_value, ANY),
    "check": KindSyntax(_check, any_of(TEXT, ref("check")), companions={"message": TEXT}),
    "log": KindSyntax(_log, any_of(TEXT, ref("log"))),
}

"""Nodes as expressions, and as values of a declared type."""

from __future__ import annotations

from typing import Any

from dagrun import limits
from dagrun.authoring.conditions import parse_condition
from dagrun.authoring.files.nodes import DocumentNode, Items, Scalar, describe, is_null, to_data
from dagrun.authoring.files.source import SourceFile
from dagrun.authoring.references import dict_expression, list_expression, parse_template
from dagrun.model.datatypes import DataType, coerce
from dagrun.model.expressions import NULL, Apply, Const, Expr, const
from dagrun.model.pipeline import Condition


def data(source: SourceFile, node: DocumentNode, what: str) -> Any:
    """A value in which `${...}` means nothing."""
    _check_depth(source, node, what)
    return to_data(node)


def typed_data(source: SourceFile, node: DocumentNode, what: str, type: DataType | None) -> Any:
    """A value of the given type, made from the text as typed. Null stays null."""
    if type is None or is_null(node):
        return to_data(node)
    value = to_data(node)
    # Only YAML knows `.inf`. For the other types the text says more than YAML's reading of it.
    if isinstance(node, Scalar) and not (type == "float" and isinstance(value, float)):
        value = node.text
    return source.checked(node, what, lambda: coerce(value, type))


def expression(source: SourceFile, node: DocumentNode, what: str) -> Expr:
    """A structure that may hold references. Every part that holds none is one constant."""
    _check_depth(source, node, what)
    return _with_references(source, node) or const(to_data(node))


def typed_expression(
    source: SourceFile, node: DocumentNode, what: str, type: DataType | None
) -> Expr:
    if isinstance(node, Scalar) and "${" not in node.text:
        return const(typed_data(source, node, what, type))
    return expression(source, node, what)


def template(source: SourceFile, node: DocumentNode, what: str) -> Expr:
    """Text as typed, which may hold references."""
    if not isinstance(node, Scalar):
        source.fail(node, f"{what} must be text, not {describe(node)}. Put it in quotes.")
    return parse_template(node.text, source.location(node))


def condition(source: SourceFile, node: DocumentNode, what: str) -> Condition:
    return parse_condition(source.text(node, what), source.location(node))


def list_reference(source: SourceFile, node: DocumentNode) -> Expr | None:
    """The reference that is the whole of this node, if it is one."""
    if not isinstance(node, Scalar):
        return None
    expr = parse_template(node.text.strip(), source.location(node))
    is_text = isinstance(expr, Const) or (isinstance(expr, Apply) and expr.op == "text")
    return None if is_text else expr


def _check_depth(source: SourceFile, node: DocumentNode, what: str) -> None:
    if not isinstance(node, Scalar) and node.height > limits.EXPRESSION_DEPTH:
        source.fail(node, f"{what} is nested over {limits.EXPRESSION_DEPTH} deep. Flatten it.")


def _with_references(source: SourceFile, node: DocumentNode) -> Expr | None:
    """The node as an expression, or None if it is plain data that can be encoded in one go."""
    if isinstance(node, Scalar):
        if "${" not in node.text:
            return None
        return source.attempt(parse_template, node.text, source.location(node)) or NULL
    children = node.items if isinstance(node, Items) else [v for _, v in node.entries.values()]
    found = [_with_references(source, child) for child in children]
    if not any(found):
        return None
    parts = [expr or const(to_data(child)) for expr, child in zip(found, children, strict=True)]
    if isinstance(node, Items):
        return list_expression(parts)
    keys = [key.key for key, _ in node.entries.values()]
    return dict_expression(dict(zip(keys, parts, strict=True)))

"""Build SVG and HTML. Any string that is not `Markup` is text, and is escaped on its way in."""

from __future__ import annotations

import html
from collections.abc import Iterable
from functools import cache
from importlib import resources
from typing import TypeAlias

from dagrun.display.text import printable

_VOID = frozenset({"input", "meta"})


class Markup(str):
    """A string that is safe to put in a page as it is."""

    __slots__ = ()


MarkupContent: TypeAlias = "str | Iterable[MarkupContent] | None"


def join(content: MarkupContent) -> Markup:
    if isinstance(content, Markup):
        return content
    if isinstance(content, str):
        return Markup(html.escape(printable(content)))
    return Markup("".join(map(join, content or ())))


def tag(element: str, /, *content: MarkupContent, **attributes: str | float | None) -> Markup:
    """An element. `class_` gives `class` and `data_step` gives `data-step`; None is left out."""
    written = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{_attribute(value)}"'
        for name, value in attributes.items()
        if value is not None
    )
    if element in _VOID:
        return Markup(f"<{element}{written}>")
    return Markup(f"<{element}{written}>{join(content)}</{element}>")


def number(value: float) -> str:
    return f"{value:.2f}".rstrip("0").rstrip(".")


@cache
def asset(name: str) -> Markup:
    return Markup((resources.files(__package__) / "assets" / name).read_text(encoding="utf-8"))


def _attribute(value: str | float) -> str:
    return html.escape(printable(value)) if isinstance(value, str) else number(value)

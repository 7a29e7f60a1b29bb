"""Optional parts that add to the pipeline language, found by entry point."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeAlias

ENTRY_POINT_GROUP = "dagrun.extensions"

PathFinder: TypeAlias = Callable[..., tuple[list[str], list[str]]]


@dataclass(frozen=True)
class Extension:
    """What one extension adds. Importing it must be cheap, and must work without its extra."""

    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    """Functions for conditions, by name. They are called on a worker."""

    tasks: Mapping[str, str] = field(default_factory=dict)
    """Tasks that every worker serves: name -> `module:attribute`, imported on first use."""

    path_finders: Mapping[str, PathFinder] = field(default_factory=dict)
    """By task name: what gives the paths that a call reads and writes, for `memoize`."""

    kinds: tuple[str, ...] = ()
    """Keys that make a step or a hook of a new kind, in pipeline files."""

    sections: tuple[str, ...] = ()
    """New top-level keys of pipeline files."""

    dialect: str = ""
    """`module:attribute` of the `Dialect` that reads those keys, imported on first use."""


@cache
def installed() -> tuple[Extension, ...]:
    from importlib.metadata import entry_points

    return tuple(point.load() for point in entry_points(group=ENTRY_POINT_GROUP))


def path_finders() -> dict[str, PathFinder]:
    return {name: find for each in installed() for name, find in each.path_finders.items()}


def tasks() -> dict[str, str]:
    return {name: path for extension in installed() for name, path in extension.tasks.items()}

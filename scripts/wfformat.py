"""Read a recorded workflow in WfFormat, the JSON format of the WfCommons project.

From version 1.5 the graph is under `specification`, the times are under `execution`, and tasks
refer to each other by id. Versions 1.3 and 1.4 have one list of tasks, which refer by name.
"""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import msgspec
import networkx as nx

VERSIONS = ("1.3", "1.4", "1.5")

_Seconds = Annotated[float, msgspec.Meta(ge=0, lt=1e12)]


class WfFormatError(ValueError):
    """A file is not a workflow. The message names the file, the place and the cause."""


@dataclass(frozen=True, slots=True)
class Task:
    """`id` is unique, and percent-encoded so that it can name a step. `runtime` is in seconds."""

    id: str
    name: str
    parents: tuple[str, ...]
    runtime: float


def read_tasks(path: str | Path) -> list[Task]:
    """Return the tasks, each after its parents. One with no recorded time has a runtime of 0."""
    try:
        document = json.loads(Path(path).read_bytes())
        return _in_order(_entries(msgspec.convert(document, _File)))
    except OSError as error:
        cause = f"cannot read it: {error.strerror}."
    except json.JSONDecodeError as error:
        cause = f"not valid JSON on line {error.lineno}: {error.msg}."
    except UnicodeDecodeError:
        cause = "not JSON text. Unpack it, or save it as UTF-8."
    except (msgspec.ValidationError, RecursionError) as error:
        cause = f"not in WfFormat: {error}."
    except ValueError as error:
        cause = str(error)
    raise WfFormatError(f"{path}: {cause}")


class _Entry(msgspec.Struct, rename="camel"):
    id: str = ""
    name: str = ""
    parents: list[str] = []
    children: list[str] = []
    runtime: _Seconds | None = None  # version 1.3
    runtime_in_seconds: _Seconds | None = None


class _Section(msgspec.Struct):
    tasks: list[_Entry] = []


class _Workflow(_Section):
    specification: _Section | None = None
    execution: _Section | None = None


class _File(msgspec.Struct, rename="camel"):
    schema_version: str | float
    workflow: _Workflow


def _entries(file: _File) -> list[_Entry]:
    """The tasks in one form: `id` is what other tasks call them, and each has its time."""
    version, workflow = str(file.schema_version), file.workflow
    if version not in VERSIONS:
        raise ValueError(f"schemaVersion is {version!r}. This reads {', '.join(VERSIONS)}.")
    if workflow.specification:
        timed = {entry.id: entry for entry in (workflow.execution or _Section()).tasks}
        for entry in workflow.specification.tasks:
            entry.runtime_in_seconds = timed.get(entry.id, entry).runtime_in_seconds
        return workflow.specification.tasks
    # Some recorders repeat names, or refer by id in spite of the format.
    entries = workflow.tasks
    names = {entry.name for entry in entries}
    used = {other for entry in entries for other in (*entry.parents, *entry.children)}
    by_id = len(names) < len(entries) or bool((used - names) & {entry.id for entry in entries})
    for entry in entries:
        entry.id = (entry.id or entry.name) if by_id else (entry.name or entry.id)
    return entries


def _in_order(entries: list[_Entry]) -> list[Task]:
    graph = _graph(entries)
    ids = [quote(entry.id, safe=" #:") for entry in entries]
    try:
        order = list(nx.lexicographical_topological_sort(graph))
    except nx.NetworkXUnfeasible:
        cycle = [entries[edge[0]].id for edge in nx.find_cycle(graph)]
        raise ValueError(f"tasks form a cycle: {' -> '.join([*cycle, cycle[0]])}.") from None
    return [
        Task(
            ids[index],
            entries[index].name or entries[index].id,
            tuple(ids[parent] for parent in sorted(graph.predecessors(index))),
            entries[index].runtime_in_seconds or entries[index].runtime or 0.0,
        )
        for index in order
    ]


def _graph(entries: list[_Entry]) -> nx.DiGraph[int]:
    """An edge counts whether the parent lists it, the child does, or both do."""
    if not entries:
        raise ValueError("the workflow has no tasks.")
    index_of = {entry.id: index for index, entry in enumerate(entries)}
    if "" in index_of:
        raise ValueError(f"task number {index_of[''] + 1} has no id.")
    if len(index_of) < len(entries):
        ((repeated, _),) = Counter(entry.id for entry in entries).most_common(1)
        raise ValueError(f"several tasks are called {repeated!r}.")
    graph: nx.DiGraph[int] = nx.DiGraph()
    for index, entry in enumerate(entries):
        for other in (*entry.parents, *entry.children):
            if other not in index_of:
                raise ValueError(f"task {entry.id!r} refers to unknown task {other!r}.")
        graph.add_node(index)
        graph.add_edges_from((index_of[parent], index) for parent in entry.parents)
        graph.add_edges_from((index, index_of[child]) for child in entry.children)
    return graph

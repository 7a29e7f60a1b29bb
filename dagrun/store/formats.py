"""The version that stored data and messages carry."""

from __future__ import annotations

from dagrun.errors import FormatError
from dagrun.model.graph import Graph
from dagrun.model.records import BASE_FORMAT, FORMAT_VERSION


def format_needed(graph: Graph) -> int:
    """The oldest format whose readers run this graph rightly, so that older releases can share a
    cluster with this one. A feature that they would misread needs a case here.
    """
    works = (node.work for node in graph.nodes)
    if any(work.cwd is not None or work.reads or work.writes for work in works):
        return 2
    if any((options.concurrency or 1) > 1 for options in graph.options):
        return 2
    return BASE_FORMAT


def check_format(found: bytes | int | None, what: str) -> None:
    if found is not None and int(found) > FORMAT_VERSION:
        raise FormatError(
            f"{what} is in format {int(found)}, and this dagrun reads up to format "
            f"{FORMAT_VERSION}. Upgrade dagrun here."
        )

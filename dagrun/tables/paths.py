"""The files that a data step reads and writes, once its references have their values."""

from __future__ import annotations

from dagrun.tables.authoring.compiling import SPECS, origins, written_paths
from dagrun.tables.reading.sources import is_several, located
from dagrun.tables.spec.inputs import Source


def paths_used(kind: str, given: object) -> tuple[list[str], list[str]]:
    """The plan lacks those that another step or an item gives, such as a write's summary."""
    spec = SPECS[kind].parse(given)
    reads = [path for origin in origins(spec) for path in _paths_in(origin)]
    return reads, list(map(str, written_paths(spec)))


def _paths_in(origin: object) -> list[str]:
    tables = origin if isinstance(origin, list) and is_several(origin) else [origin]
    return [path for table in tables if (path := located(Source.parse({"table": table})).path)]

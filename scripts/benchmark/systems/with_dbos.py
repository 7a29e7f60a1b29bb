"""DBOS on SQLite. With no Conductor key and no OTLP, it opens no socket."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dbos import DBOS

from scripts.benchmark import work

_combine = DBOS.step()(work.combine)


@DBOS.workflow()
def chain(size: int) -> int:
    last = 0
    for _ in range(size):
        last = _combine(last)
    return last


@contextmanager
def launched(folder: Path) -> Iterator[None]:
    DBOS(
        config={
            "name": "benchmark",
            "system_database_url": f"sqlite:///{folder / 'dbos.sqlite'}",
            "enable_otlp": False,
            "log_level": "ERROR",
        }
    )
    DBOS.launch()
    try:
        yield
    finally:
        DBOS.destroy()

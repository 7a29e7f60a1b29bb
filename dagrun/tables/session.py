"""One step's private DuckDB database, in which each stage is a view over the one before."""

from __future__ import annotations

import contextvars
import itertools
import re
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import duckdb
import pyarrow

from dagrun.errors import DagrunError, did_you_mean
from dagrun.tables.errors import TableError, TableUnavailable
from dagrun.tables.sqltext import enclosed, quote

T = TypeVar("T")

HIDDEN = "__dagrun_"  # starts the names of columns that ride along, and are never written
MISFIT = "a later row does not fit the first rows of its CSV file"

_BATCH_ROWS = 122_880  # DuckDB's row group
_POLL_SECONDS = 0.05
_SETTINGS: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
}


@dataclass(frozen=True)
class Rows:
    """A view or a table. In an f-string it is its quoted name."""

    name: str
    types: Mapping[str, str]
    is_stored: bool = False

    def __str__(self) -> str:
        return quote(self.name)

    @property
    def columns(self) -> list[str]:
        return [name for name in self.types if not name.startswith(HIDDEN)]

    def find(self, name: str) -> str | None:
        """Return a column's own spelling. As in SQL, the case of a name does not matter."""
        if name in self.types:
            return name
        return next((own for own in self.types if own.lower() == name.lower()), None)

    def column(self, name: str, role: str) -> str:
        if (found := self.find(name)) is None:
            hint = did_you_mean(name, self.columns) or f" There are: {', '.join(self.columns)}."
            raise TableError(f"{role}: there is no column {name!r}.{hint}")
        return found

    def unchanged(self) -> dict[str, str]:
        """A selection that keeps each column as it is."""
        return {name: quote(name) for name in self.columns}


class _StartAgain(Exception):
    """A shortcut in reading a CSV file turned out not to hold."""


class Session:
    """`careful` forbids shortcuts. A reader that takes one sets `took_shortcut`."""

    def __init__(self, scratch: Path, memory_limit: str | None, careful: bool) -> None:
        self.memory_limit = memory_limit
        self.careful = careful
        self.took_shortcut = False
        self._scratch = scratch
        self._numbers = itertools.count(1)
        self._stopped = threading.Event()
        limit = {"memory_limit": memory_limit} if memory_limit else {}
        settings = {**_SETTINGS, **limit, "temp_directory": str(scratch / "spill")}
        self._db = duckdb.connect(config=settings)
        self._db.execute("set global TimeZone = 'UTC'; set enable_progress_bar = false")
        self._db.execute("set lock_configuration = true")

    def set_parameters(self, values: Mapping[str, object]) -> None:
        for name, value in values.items():
            with self.doing(f"parameter {name!r}"):
                plain = str(value) if isinstance(value, Path) else value
                self._db.execute(f"set variable {quote(name)} = $1", [plain])

    def bind(self, value: object) -> str:
        """Return SQL that stands for a value, which never becomes part of any SQL text."""
        name = self._fresh("value")
        self.set_parameters({name: value})
        return f"${name}"

    def execute(self, sql: str) -> list[tuple[Any, ...]]:
        self.check_running()
        return self._db.execute(sql).fetchall()

    def row(self, sql: str) -> tuple[Any, ...] | None:
        return next(iter(self.execute(f"from ({sql}) limit 1")), None)

    def totals(self, expressions: list[str], rows: Rows | str) -> tuple[Any, ...]:
        """Compute aggregates in one pass."""
        return self.execute(f"select {', '.join(expressions)} from {rows}")[0]

    def count(self, rows: Rows, where: str = "true") -> int:
        return int(self.totals(["count(*)"], f"{rows} where {where}")[0])

    def view(self, sql: str, name: str | None = None) -> Rows:
        name = name or self._fresh("rows")
        self.execute(f"create or replace view {quote(name)} as {sql}")
        return self._described(name)

    def table(self, sql: str) -> Rows:
        name = self._fresh("rows")
        self.execute(f"create table {quote(name)} as {sql}")
        return replace(self._described(name), is_stored=True)

    def store(self, rows: Rows) -> Rows:
        """Compute rows now, so that later passes agree. What memory cannot hold goes to disk."""
        return rows if rows.is_stored else self.table(f"from {rows}")

    def select(self, rows: Rows, selection: Mapping[str, str]) -> Rows:
        """Return the columns `{name: expression}`, and the hidden ones."""
        if list(selection.items()) == list(rows.unchanged().items()):
            return rows
        hidden = {name: quote(name) for name in rows.types if name.startswith(HIDDEN)}
        items = (f"{sql} as {quote(name)}" for name, sql in {**selection, **hidden}.items())
        return self.view(f"select {', '.join(items)} from {rows}")

    def where(self, rows: Rows, condition: str) -> Rows:
        return self.view(f"from {rows} where {enclosed(condition)}")

    def arrow(self, data: object) -> Rows:
        """Read anything that gives an Arrow stream."""
        name = self._fresh("arrow")
        self._db.register(name, data)
        return self._described(name)

    def relation(self, sql: str) -> duckdb.DuckDBPyRelation:
        self.check_running()
        return self._db.sql(sql)

    def statement_kinds(self, sql: str) -> list[str]:
        return [statement.type.name for statement in self._db.extract_statements(sql)]

    def stream(self, rows: Rows) -> pyarrow.RecordBatchReader:
        """Stream rows. No other query may run until the stream has been read."""
        return self.relation(f"from {rows}").to_arrow_reader(_BATCH_ROWS)

    def fetch(self, rows: Rows) -> pyarrow.Table:
        return self.relation(f"from {rows}").to_arrow_table()

    def scratch_file(self, suffix: str) -> Path:
        return self._scratch / (self._fresh("file") + suffix)

    @contextmanager
    def doing(self, what: str) -> Iterator[None]:
        """Give an engine's error the name of the part of the step that caused it."""
        try:
            yield
        except (DagrunError, _StartAgain):
            raise
        except Exception as error:
            if (translated := self._translated(what, error)) is None:
                raise
            raise translated from None

    def check_running(self) -> None:
        if self._stopped.is_set():
            raise TableUnavailable("the step was stopped.")

    def run(self, work: Callable[[Session], T]) -> T:
        """Do the work on a thread, since a cancel cannot reach the main one inside native code."""
        with ThreadPoolExecutor(1, "dagrun-table") as thread:
            outcome = thread.submit(contextvars.copy_context().run, work, self)
            try:
                return outcome.result()
            finally:
                self._stopped.set()
                while not outcome.done():
                    self._db.interrupt()
                    wait([outcome], _POLL_SECONDS)
                self._db.close()

    def _translated(self, what: str, error: Exception) -> Exception | None:
        kind, message = type(error), _essence(str(error))
        if self.took_shortcut and (MISFIT in message or "CSV" in message):
            return _StartAgain()
        if "Out of Memory" in str(error):
            return TableError(f"{what}: out of memory. Raise `memory_limit`. {message}")
        if isinstance(error, OSError | duckdb.IOException) or kind.__name__ == "CommitFailedError":
            return TableUnavailable(f"{what}: {message}")
        # deltalake raises its own errors from `_internal`, and some as a bare Exception.
        is_delta = kind is Exception or kind.__module__ == "_internal"
        if is_delta or isinstance(error, duckdb.Error | pyarrow.ArrowException):
            return TableError(f"{what}: {message}")
        return None

    def _described(self, name: str) -> Rows:
        relation = self._db.sql(f"from {quote(name)}")
        return Rows(name, dict(zip(relation.columns, map(str, relation.types), strict=True)))

    def _fresh(self, kind: str) -> str:
        return f"{HIDDEN}{kind}_{next(self._numbers)}"


def in_session(work: Callable[[Session], T], memory_limit: str | None = None) -> T:
    """Do some work with a new database. Nothing is written before a shortcut has held."""

    def attempt(careful: bool) -> T:
        with tempfile.TemporaryDirectory(prefix="dagrun-table-") as scratch:
            session = Session(Path(scratch), memory_limit, careful)
            with session.doing("reading the data"):
                return session.run(work)

    try:
        return attempt(careful=False)
    except _StartAgain:
        pass
    return attempt(careful=True)


def _essence(message: str) -> str:
    """Drop the layers that wrap an error, a Rust backtrace, and any SQL that we wrote."""
    message = re.split(r"\n +0: ", message)[0]
    message = re.split(r"Invalid Input Error: |interface error: IOError: ", message)[-1]
    cause, line, excerpt = message.partition("\n\nLINE ")
    is_ours = HIDDEN in excerpt or "..." in excerpt
    return (cause if is_ours else cause + line + excerpt).strip()

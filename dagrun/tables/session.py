"""One step's private DuckDB database, in which each stage is a view over the one before."""

from __future__ import annotations

import contextvars
import itertools
import random
import re
import reprlib
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import duckdb
import pyarrow
from duckdb.sqltypes import DuckDBPyType

from dagrun.errors import DagrunError, did_you_mean
from dagrun.execution.context import Interrupted, RunningAttempt
from dagrun.tables.errors import TableError, TableUnavailable, WriteConflict
from dagrun.tables.formats import NO_TYPE, size_in_bytes
from dagrun.tables.scratch import scratch_folder
from dagrun.tables.sqltext import enclosed, quote, quote_all

T = TypeVar("T")

HIDDEN = "__dagrun_"  # the prefix of internal columns, which each stage keeps and none writes
SAMPLE_MISMATCH = "a later row does not fit the first rows of its CSV file"

_BATCH_ROWS = 32_768  # deltalake queues several batches, outside the memory limit
_POLL_SECONDS = 0.05
_MOST_CONFLICTS = 20
_COLUMNS_SHOWN = 8
_UNKNOWN_TABLE = re.compile("Catalog Error: Table with name (.+) does not exist!")
_SHARE_OF_MEMORY = 1 / 3  # of DuckDB's default limit, because other slots run steps too
_SETTINGS: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
}


@dataclass(frozen=True)
class Relation:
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


class _ShortcutFailed(Exception):
    """A later row of a CSV file does not match the sample, so the work must start again."""


class Session:
    """A DuckDB connection and a scratch folder, for one try at a step's work.

    The CSV reader sets `took_shortcut` when it judges a large file by a sample. If the sample
    misleads, `in_session` starts again with `careful`, which forbids that shortcut.
    """

    def __init__(self, scratch: Path, memory_limit: str | None, careful: bool) -> None:
        self.careful = careful
        self.took_shortcut = False
        self._scratch = scratch
        self._named: list[str] = []
        self._numbers = itertools.count(1)
        self._stopped = threading.Event()
        self._db = duckdb.connect(config={**_SETTINGS, "temp_directory": str(scratch / "spill")})
        [(own_limit,)] = self.execute("select current_setting('memory_limit')")
        self.memory_limit = size_in_bytes(memory_limit or own_limit)
        if not memory_limit:
            self.memory_limit = int(self.memory_limit * _SHARE_OF_MEMORY)
        self._db.execute(
            f"set memory_limit = '{self.memory_limit}B'; set global TimeZone = 'UTC';"
            "set enable_progress_bar = false; set lock_configuration = true"
        )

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
        statement, *others = self._db.extract_statements(sql)
        if others:
            raise TableError("the SQL has several statements, where one query is expected.")
        return self._db.execute(statement).fetchall()

    def totals(self, expressions: list[str], rows: Relation | str) -> tuple[Any, ...]:
        """Compute aggregates in one pass."""
        return self.execute(f"select {', '.join(expressions)} from {rows}")[0]

    def count(self, rows: Relation, where: str = "true") -> int:
        return int(self.totals(["count(*)"], f"{rows} where {where}")[0])

    def example(self, rows: Relation, columns: list[str], where: str) -> str | None:
        """Describe a row that meets a condition, if there is one."""
        shown = columns[:_COLUMNS_SHOWN]
        found = self.execute(f"select {_as_texts(shown)} from {rows} where {where} limit 1")
        return _described_row(shown, found[0]) if found else None

    def repeated(self, rows: Relation, keys: list[str]) -> str | None:
        """Describe a key that several rows have, if there is one. As in SQL, nulls never match."""
        found = self.execute(
            f"select count(*), {_as_texts(keys)} from {rows} "
            f"where {' and '.join(f'{quote(key)} is not null' for key in keys)} "
            f"group by {quote_all(keys)} having count(*) > 1 limit 1"
        )
        return f"{found[0][0]:,} rows have {_described_row(keys, found[0][1:])}" if found else None

    def check_is_condition(self, rows: Relation, sql: str, what: str) -> None:
        (type,) = self.view(f"select {enclosed(sql)} from {rows}").types.values()
        if type not in ("BOOLEAN", NO_TYPE):
            raise TableError(f"{what}: {sql!r} gives {type}. It must be true or false.")

    def view(self, sql: str, name: str | None = None) -> Relation:
        if name:
            self._named.append(name)
        name = name or self._fresh("rows")
        self.execute(f"create or replace view {quote(name)} as {sql}")
        return self._described(name)

    def table(self, sql: str) -> Relation:
        name = self._fresh("rows")
        self.execute(f"create table {quote(name)} as {sql}")
        return replace(self._described(name), is_stored=True)

    def store(self, rows: Relation) -> Relation:
        """Compute rows now, so that later passes agree. What memory cannot hold goes to disk."""
        return rows if rows.is_stored else self.table(f"from {rows}")

    def select(self, rows: Relation, selection: Mapping[str, str]) -> Relation:
        """Return the columns `{name: expression}`, and the hidden ones."""
        if list(selection.items()) == list(rows.unchanged().items()):
            return rows
        hidden = {name: quote(name) for name in rows.types if name.startswith(HIDDEN)}
        items = (f"{sql} as {quote(name)}" for name, sql in {**selection, **hidden}.items())
        return self.view(f"select {', '.join(items)} from {rows}")

    def where(self, rows: Relation, condition: str) -> Relation:
        return self.view(f"from {rows} where {enclosed(condition)}")

    def arrow(self, data: object) -> Relation:
        """Read anything that gives an Arrow stream."""
        name = self._fresh("arrow")
        self._db.register(name, data)
        return self._described(name)

    def columns_of(self, sql: str) -> dict[str, DuckDBPyType]:
        described = self._db.execute(f"from ({sql}) limit 0").description
        return {name: type for name, type, *_ in described}

    def stream(self, sql: str) -> pyarrow.RecordBatchReader:
        """Stream rows. No other query may run until the stream has been read."""
        self.check_running()
        return self._db.sql(sql).to_arrow_reader(_BATCH_ROWS)

    def stream_stored(self, rows: Relation) -> pyarrow.RecordBatchReader:
        """Stream a stored table on its own connection, so that it need not be read to the end."""
        self.check_running()
        return self._db.cursor().sql(f"from {rows}").to_arrow_reader(_BATCH_ROWS)

    def fetch(self, rows: Relation) -> pyarrow.Table:
        self.check_running()
        return self._db.sql(f"from {rows}").to_arrow_table()

    def scratch_file(self, suffix: str) -> Path:
        return self._scratch / (self._fresh("file") + suffix)

    @contextmanager
    def doing(self, what: str) -> Iterator[None]:
        """Turn an engine's error into one of ours, whose message starts with `what`."""
        try:
            yield
        except (DagrunError, _ShortcutFailed):
            raise
        except Exception as error:
            if (translated := self._translated(what, error)) is None:
                raise
            raise translated from None

    def check_running(self) -> None:
        if self._stopped.is_set():
            raise TableUnavailable("the step was stopped.")

    def run(self, work: Callable[[Session], T]) -> T:
        """Do the work on another thread, so that the main one can handle a cancel.

        Python runs no signal handler while the main thread is inside native code.
        """
        with ThreadPoolExecutor(1, "dagrun-table") as thread:
            outcome = thread.submit(contextvars.copy_context().run, work, self)
            try:
                attempt = RunningAttempt.here.get()
                while not wait([outcome], _POLL_SECONDS).done:
                    if attempt and attempt.cancelled:  # in a shared slot, no signal says so
                        raise Interrupted
                return outcome.result()
            finally:
                self._stopped.set()
                while not outcome.done():
                    self._db.interrupt()
                    wait([outcome], _POLL_SECONDS)
                self._db.close()

    def _translated(self, what: str, error: Exception) -> Exception | None:
        kind, message = type(error), _root_message(str(error))
        if self.took_shortcut and (SAMPLE_MISMATCH in message or "CSV" in message):
            return _ShortcutFailed()
        if unknown := _UNKNOWN_TABLE.match(message):  # DuckDB would suggest one of its own
            hint = did_you_mean(unknown[1], self._named) or " Add it to the step's `sources`."
            return TableError(f"{what}: there is no table {unknown[1]!r}.{hint}")
        if "Out of Memory" in str(error):
            return TableError(f"{what}: out of memory. Raise `memory_limit`. {message}")
        if kind.__name__ == "CommitFailedError" or "table already exists" in message.lower():
            return WriteConflict(f"{what}: other writers keep committing first. {message}")
        if isinstance(error, OSError | duckdb.IOException):
            return TableUnavailable(f"{what}: {message}")
        # deltalake raises its own errors from `_internal`, and some as a bare Exception.
        is_delta = kind is Exception or kind.__module__ == "_internal"
        if is_delta or isinstance(error, duckdb.Error | pyarrow.ArrowException | OverflowError):
            return TableError(f"{what}: {message}")
        return None

    def _described(self, name: str) -> Relation:
        relation = self._db.sql(f"from {quote(name)}")
        return Relation(name, dict(zip(relation.columns, map(str, relation.types), strict=True)))

    def _fresh(self, kind: str) -> str:
        return f"{HIDDEN}{kind}_{next(self._numbers)}"


def in_session(work: Callable[[Session], T], memory_limit: str | None = None) -> T:
    """Do some work with a new database. It starts again if a shortcut or a commit fails."""
    careful, conflicts = False, 0
    while True:
        try:
            with scratch_folder() as scratch:
                session = Session(scratch, memory_limit, careful)
                with session.doing("reading the data"):
                    return session.run(work)
        except _ShortcutFailed:
            careful = True
        except WriteConflict:
            if (conflicts := conflicts + 1) == _MOST_CONFLICTS:
                raise
            time.sleep(random.uniform(0, _POLL_SECONDS * conflicts))


def _as_texts(columns: list[str]) -> str:
    return ", ".join(f"cast({quote(name)} as varchar)" for name in columns)


def _described_row(columns: list[str], texts: tuple[str | None, ...]) -> str:
    shown = ("null" if text is None else reprlib.repr(text) for text in texts)
    return ", ".join(f"{name} = {text}" for name, text in zip(columns, shown, strict=True))


def _root_message(message: str) -> str:
    """Drop the layers that wrap an error, a Rust backtrace, and any SQL that we wrote."""
    message = re.split(r"\n +0: |\nPossible solutions", message)[0]
    message = re.split(r"Invalid Input Error: |interface error: IOError: ", message)[-1]
    cause, line, excerpt = message.partition("\n\nLINE ")
    is_ours = HIDDEN in excerpt or "..." in excerpt
    return (cause if is_ours else cause + line + excerpt).strip()

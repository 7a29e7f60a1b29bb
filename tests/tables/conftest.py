import itertools
from pathlib import Path

import pyarrow
import pytest
from deltalake import DeltaTable

from dagrun.execution.context import Context
from dagrun.tables import read_table
from dagrun.tables.step import run_table


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def step():
    """Do one table step, as its task does. Each call is a new run, unless it names one."""
    runs = itertools.count(1)

    def do(source=None, *, run=None, id="load", **spec):
        if source is not None:
            spec["sources"] = {"raw": source, **spec.get("sources", {})}
        spec = {key.removesuffix("_"): value for key, value in spec.items()}
        return run_table(spec, Context(run or f"run-{next(runs)}", "nonce", id, 1))

    return do


@pytest.fixture
def rows():
    """A table's rows as sorted tuples."""

    def read(table, *columns):
        if isinstance(table, str) and Path(table, "_delta_log").is_dir():
            table = pyarrow.table(DeltaTable(table).scan())  # by a reader that is not ours
        table = table if isinstance(table, pyarrow.Table) else read_table(table)
        found = table.select(columns or table.column_names).to_pylist()
        return sorted((tuple(row.values()) for row in found), key=repr)

    return read


@pytest.fixture
def write():
    def write(name, content):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write

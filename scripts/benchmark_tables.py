"""Compare a table step with the same SQL and Delta write done directly.

    python scripts/benchmark_tables.py [--rows N] [--source parquet|csv] [--repeats N]

Each side runs in new processes, and its time includes importing DuckDB and deltalake.
"""

from __future__ import annotations

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import duckdb
import psutil
from deltalake import DeltaTable

ORDERS = """
    select range as id, range * 7919 % 100000 as customer, 'product ' || range % 977 as product,
           1 + range % 9 as quantity, round(1 + hash(range, 1) % 9900 / 100, 2) as price,
           timestamp '2026-01-01' + to_seconds(range) as ordered_at
    from range($rows)
"""
QUERY = """
    select id, customer, upper(product) as product, quantity * price as amount,
           cast(ordered_at as date) as day
    from orders where quantity > 1
"""
DIRECT = """
import sys, duckdb, deltalake
duckdb.sql(f"create view orders as from '{sys.argv[1]}'")
deltalake.write_deltalake("out", duckdb.sql(sys.argv[2]).to_arrow_reader(122_880))
"""
SAMPLE_SECONDS = 0.05


class Measure(NamedTuple):
    seconds: float
    peak_bytes: int  # of the largest process
    output: str
    checksum: object


def measure(command: list[str], folder: Path) -> Measure:
    shutil.rmtree(folder / "out", ignore_errors=True)
    env = {name: value for name, value in os.environ.items() if not name.startswith("DAGRUN_")}
    started, peak = time.perf_counter(), 0
    process = psutil.Popen(command, cwd=folder, env=env, stdout=subprocess.PIPE, text=True)
    while True:
        with suppress(psutil.Error):
            for member in (process, *process.children(recursive=True)):
                peak = max(peak, member.memory_info().rss)
        with suppress(subprocess.TimeoutExpired):
            output, _ = process.communicate(timeout=SAMPLE_SECONDS)
            break
    seconds = time.perf_counter() - started
    if process.returncode:
        sys.exit(f"{' '.join(command[:4])} failed: {output}")
    files = DeltaTable(folder / "out").file_uris()
    totals = "select count(*), sum(hash(t)) from read_parquet($1) as t"
    return Measure(seconds, peak, output, duckdb.execute(totals, [files]).fetchone())


def step_seconds(run: Measure) -> float:
    step = json.loads(run.output)["steps"]["load"]
    started, ended = (datetime.fromisoformat(step[key]) for key in ("started_at", "ended_at"))
    return (ended - started).total_seconds()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--source", choices=["parquet", "csv"], default="parquet")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if min(options.rows, options.repeats) < 1:
        parser.error("--rows and --repeats must be at least 1")

    source = f"orders.{options.source}"
    table = {"sources": {"orders": source}, "sql": QUERY, "target": "out"}
    submit = [sys.executable, "-m", "dagrun", "submit", "p.json", "--json", "-j", "1"]
    direct, runs = [], []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        given = {"rows": options.rows, "path": str(folder / source)}
        duckdb.execute(f"copy ({ORDERS}) to $path", given)
        (folder / "p.json").write_text(json.dumps({"steps": {"load": {"table": table}}}))
        for _ in range(options.repeats):
            direct.append(measure([sys.executable, "-c", DIRECT, source, QUERY], folder))
            runs.append(measure(submit, folder))
    if len({each.checksum for each in direct + runs}) > 1:
        sys.exit("the two sides wrote different tables")

    baseline = statistics.median(each.seconds for each in direct)
    print(f"{options.rows:,} rows, {options.source} to Delta, median of {options.repeats}")
    for label, seconds, measures in (
        ("direct", baseline, direct),
        ("table step", statistics.median(map(step_seconds, runs)), runs),
        ("dagrun submit", statistics.median(each.seconds for each in runs), runs),
    ):
        peak = max(each.peak_bytes for each in measures) / 2**20
        print(f"{label:<14}{seconds:7.2f} s {seconds / baseline:6.2f}x   peak {peak:,.0f} MiB")


if __name__ == "__main__":
    main()

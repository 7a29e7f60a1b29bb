"""One `table` step, from its sources to its exports."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import partial
from typing import Any

from dagrun.execution.context import Context
from dagrun.tables.assertions import check_assertions
from dagrun.tables.casts import portable
from dagrun.tables.names import quarantine_beside, table_path
from dagrun.tables.reading.delta_tables import read_delta
from dagrun.tables.reading.named import bind_parameters, open_lookups, open_sources
from dagrun.tables.reading.windows import Mark, Window, read_window
from dagrun.tables.session import Rows, Session, in_session
from dagrun.tables.shaping.changes import checked_changes, for_merging, is_delete
from dagrun.tables.shaping.keys import with_keys
from dagrun.tables.shaping.mapping import audited, mapped
from dagrun.tables.shaping.naming import renamed
from dagrun.tables.shaping.queries import transformed
from dagrun.tables.shaping.rules import Verdict, validated
from dagrun.tables.spec.steps import TableSpec
from dagrun.tables.writing.files import write_file
from dagrun.tables.writing.ledger import Counts, Ledger
from dagrun.tables.writing.quarantine import quarantine
from dagrun.tables.writing.targets import write_delta


def run_table(given: object, attempt: Context) -> Any:
    """Return the summary of the write or, if there is no target, the table itself."""
    spec = TableSpec.parse(given)
    return in_session(lambda session: _Step(session, spec, attempt).run(), spec.memory_limit)


class _Step:
    def __init__(self, session: Session, spec: TableSpec, attempt: Context) -> None:
        self._session = session
        self._spec = spec
        self._attempt = attempt
        self._path = table_path(spec.target.path, spec.naming) if spec.target else None
        # An instance's index says nothing lasting about its item, which has a target of its own.
        self._load_name = spec.load.name or re.sub(r"\[\d+\]", "", attempt.step_id)

    def run(self) -> Any:
        bind_parameters(self._session, self._spec.params, self._attempt)
        if self._spec.target is None or self._path is None:
            return self._to_value()
        format = self._spec.target.written_as
        write = self._to_delta if format == "delta" else self._to_file
        counts, mark = write(self._path)
        return {
            "path": self._path,
            "format": format,
            "rows_read": counts.read,
            "rows_written": counts.written,
            "rows_deleted": counts.deleted,
            "rows_quarantined": counts.quarantined,
            "rules": counts.rules,
            "watermark": mark and mark.value,
        }

    def _to_value(self) -> Any:
        rows, counts = self._prepared(self._read(None), f"{self._load_name} latest")
        with self._session.doing("computing the table"):
            table = self._session.fetch(portable(self._session, rows))
        self._finish(self._session.arrow(table), replace(counts, written=table.num_rows))
        return table

    def _to_file(self, path: str) -> tuple[Counts, None]:
        session, spec = self._session, self._spec
        rows, counts = self._prepared(self._read(None), f"{self._load_name} latest")
        with session.doing(f"writing {path}"):
            rows = portable(session, rows)
            if spec.assertions or spec.exports:  # a text file would not give the same types back
                rows = session.store(rows)
            counts = replace(counts, written=write_file(session, rows, path))
        self._finish(rows, counts)
        return counts, None

    def _to_delta(self, path: str) -> tuple[Counts, Mark | None]:
        session, spec = self._session, self._spec
        assert spec.target is not None
        with session.doing(f"writing {path}"):
            ledger = Ledger(path)
            # If an earlier attempt has committed, only a plain append could not safely go again.
            counts = ledger.receipt(self._attempt.idempotency_key)
            if counts is None or spec.load.keeps_a_mark or spec.target.mode != "append":
                counts = self._load(ledger, counts)
            mark = ledger.mark(self._load_name) if spec.load.keeps_a_mark else None
            assert ledger.table is not None
            is_looked_at = spec.assertions or spec.exports
            rows = read_delta(session, ledger.table) if is_looked_at else None
        self._finish(rows, counts)
        return counts, mark

    def _load(self, ledger: Ledger, earlier: Counts | None) -> Counts:
        spec, name, key = self._spec, self._load_name, self._attempt.idempotency_key
        assert spec.target is not None
        old = ledger.mark(name) if spec.load.keeps_a_mark else None
        window = self._read(old)
        new = window.mark if window else None
        if spec.load.keeps_a_mark and new == old and ledger.table:
            return earlier or Counts(written=0)

        if spec.target.mode == "overwrite":
            batch = f"{name} latest"
        elif spec.load.keeps_a_mark:
            batch = f"{name} after {old.value if old else 'the start'}"
        else:
            batch = key
        rows, counts = self._prepared(window, batch)
        stamp = partial(ledger.stamp, key, load=name, mark=new)
        write_delta(self._session, rows, spec, ledger, counts, stamp, must_commit=new != old)
        return ledger.receipt(key) or replace(counts, written=0)

    def _read(self, old: Mark | None) -> Window | None:
        """Open the lookups and the sources. Return the primary source's rows, if there is one."""
        session, spec = self._session, self._spec
        open_lookups(session, spec.lookups)
        if not spec.sources:
            return None
        (name, primary), *others = spec.sources.items()
        window = read_window(session, primary, name, spec.load, old)
        with session.doing(f"source {name!r}"):
            rows = checked_changes(session, window.rows, spec.load, spec.merges)
        session.view(f"from {rows}", name)
        open_sources(session, dict(others))
        return replace(window, rows=rows)

    def _prepared(self, window: Window | None, batch: str) -> tuple[Rows, Counts]:
        """Transform, validate and shape the rows, and put the rejected ones in quarantine."""
        session, spec = self._session, self._spec
        rows = transformed(session, window.rows if window else None, spec.sql)
        with session.doing("computing the table"):
            verdict = validated(session, rows, spec.rules, is_delete(session, rows, spec.load))
            rows = self._shaped(verdict.passed)
        self._quarantine(verdict, batch)
        read = window.count if window else 0
        return rows, Counts(read, quarantined=verdict.rejected_count, rules=verdict.breaches)

    def _shaped(self, rows: Rows) -> Rows:
        session, spec, target = self._session, self._spec, self._spec.target
        if target and spec.merges:
            rows = for_merging(session, rows, spec.load, target.order_by or ())
        rows = renamed(session, rows, spec.naming)
        rows = with_keys(session, rows, spec.keys, target.audit if target else ())
        return audited(session, mapped(session, rows, target), target.audit) if target else rows

    def _quarantine(self, verdict: Verdict, batch: str) -> None:
        if verdict.rejected:
            path = self._spec.quarantine or quarantine_beside(str(self._path))
            with self._session.doing(f"writing {path}"):
                quarantine(self._session, verdict.rejected, path, batch)

    def _finish(self, table: Rows | None, counts: Counts) -> None:
        """Assert on the whole table, export it, and report where the rows went."""
        session, spec = self._session, self._spec
        if table:
            check_assertions(session, table, spec.assertions, self._path or "the result")
            for export in spec.exports:
                with session.doing(f"writing {export.path}"):
                    write_file(session, table, export.path)
        report = self._attempt.report_flow
        start = "read" if spec.sources else "sql"
        if spec.sources:
            report(next(iter(spec.sources)), start, counts.read)
        report(start, "written", counts.written or 0)
        if counts.deleted:
            report(start, "deleted", counts.deleted)
        if spec.quarantines:
            report(start, "quarantined", counts.quarantined)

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
from dagrun.tables.reading.windows import LoadWindow, Watermark, read_window
from dagrun.tables.session import Relation, Session, in_session
from dagrun.tables.shaping.changes import checked_changes, for_merging, is_delete
from dagrun.tables.shaping.keys import with_keys
from dagrun.tables.shaping.mapping import audited, mapped
from dagrun.tables.shaping.naming import renamed
from dagrun.tables.shaping.queries import transformed
from dagrun.tables.shaping.rules import ValidationResult, validated
from dagrun.tables.spec.steps import TableSpec
from dagrun.tables.writing.delta_log import DeltaLog, WriteCounts
from dagrun.tables.writing.files import write_file
from dagrun.tables.writing.quarantine import quarantine
from dagrun.tables.writing.targets import write_delta


def run_table(given: object, attempt: Context) -> Any:
    """Return the summary of the write or, if there is no target, the table itself."""
    spec = TableSpec.parse(given)
    return in_session(lambda session: _TableStep(session, spec, attempt).run(), spec.memory_limit)


class _TableStep:
    def __init__(self, session: Session, spec: TableSpec, attempt: Context) -> None:
        self._session = session
        self._spec = spec
        self._attempt = attempt
        self._path = table_path(spec.target.path, spec.naming) if spec.target else None
        # The watermark is stored under this name. A map's index is left out, because an item may
        # have another index in the next run. Each item has its own target, so names do not clash.
        self._load_name = spec.load.name or re.sub(r"\[\d+\]", "", attempt.step_id)

    def run(self) -> Any:
        bind_parameters(self._session, self._spec.params, self._attempt)
        if self._spec.target is None or self._path is None:
            return self._to_value()
        format = self._spec.target.written_as
        write = self._to_delta if format == "delta" else self._to_file
        counts, watermark = write(self._path)
        return {
            "path": self._path,
            "format": format,
            "rows_read": counts.read,
            "rows_written": counts.written,
            "rows_deleted": counts.deleted,
            "rows_quarantined": counts.quarantined,
            "rules": counts.rules,
            "watermark": watermark and watermark.value,
        }

    def _to_value(self) -> Any:
        rows, counts = self._prepared(self._read(None), f"{self._load_name} latest")
        with self._session.doing("computing the table"):
            table = self._session.fetch(portable(self._session, rows))
        self._finish(self._session.arrow(table), replace(counts, written=table.num_rows))
        return table

    def _to_file(self, path: str) -> tuple[WriteCounts, None]:
        session, spec = self._session, self._spec
        rows, counts = self._prepared(self._read(None), f"{self._load_name} latest")
        with session.doing(f"writing {path}"):
            rows = portable(session, rows)
            if spec.assertions or spec.exports:  # a text file would not give the same types back
                rows = session.store(rows)
            counts = replace(counts, written=write_file(session, rows, path))
        self._finish(rows, counts)
        return counts, None

    def _to_delta(self, path: str) -> tuple[WriteCounts, Watermark | None]:
        session, spec = self._session, self._spec
        assert spec.target is not None
        with session.doing(f"writing {path}"):
            delta_log = DeltaLog(path)
            # Skip an append that an earlier attempt has committed, as it would add the rows twice.
            # A merge, an overwrite and a load with a watermark are safe to repeat.
            counts = delta_log.committed_counts(self._attempt.idempotency_key)
            if counts is None or spec.load.keeps_watermark or spec.target.mode != "append":
                counts = self._load(delta_log, counts)
            watermark = delta_log.watermark(self._load_name) if spec.load.keeps_watermark else None
            assert delta_log.table is not None
            is_read_back = spec.assertions or spec.exports
            rows = read_delta(session, delta_log.table) if is_read_back else None
        self._finish(rows, counts)
        return counts, watermark

    def _load(self, delta_log: DeltaLog, earlier: WriteCounts | None) -> WriteCounts:
        spec, name, key = self._spec, self._load_name, self._attempt.idempotency_key
        assert spec.target is not None
        old = delta_log.watermark(name) if spec.load.keeps_watermark else None
        window = self._read(old)
        new = window.watermark if window else None
        if spec.load.keeps_watermark and new == old and delta_log.table:
            return earlier or WriteCounts(written=0)

        if spec.target.mode == "overwrite":
            batch_label = f"{name} latest"
        elif spec.load.keeps_watermark:
            batch_label = f"{name} after {old.value if old else 'the start'}"
        else:
            batch_label = key
        rows, counts = self._prepared(window, batch_label)
        commit_args_for = partial(delta_log.commit_args, key, load=name, watermark=new)
        write_delta(
            self._session, rows, spec, delta_log, counts, commit_args_for, must_commit=new != old
        )
        return delta_log.committed_counts(key) or replace(counts, written=0)

    def _read(self, old: Watermark | None) -> LoadWindow | None:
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

    def _prepared(
        self, window: LoadWindow | None, batch_label: str
    ) -> tuple[Relation, WriteCounts]:
        """Transform, validate and shape the rows, and put the rejected ones in quarantine."""
        session, spec = self._session, self._spec
        rows = transformed(session, window.rows if window else None, spec.sql)
        with session.doing("computing the table"):
            validation = validated(session, rows, spec.rules, is_delete(session, rows, spec.load))
            rows = self._shaped(validation.passed)
        self._quarantine(validation, batch_label)
        read = window.count if window else 0
        return rows, WriteCounts(
            read=read, quarantined=validation.rejected_count, rules=validation.violations
        )

    def _shaped(self, rows: Relation) -> Relation:
        session, spec, target = self._session, self._spec, self._spec.target
        if target and spec.merges:
            rows = for_merging(session, rows, spec.load, target.order_by or ())
        rows = renamed(session, rows, spec.naming)
        rows = with_keys(session, rows, spec.keys, target.audit if target else ())
        return audited(session, mapped(session, rows, target), target.audit) if target else rows

    def _quarantine(self, validation: ValidationResult, batch_label: str) -> None:
        if validation.rejected:
            path = self._spec.quarantine or quarantine_beside(str(self._path))
            with self._session.doing(f"writing {path}"):
                quarantine(self._session, validation.rejected, path, batch_label)

    def _finish(self, table: Relation | None, counts: WriteCounts) -> None:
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

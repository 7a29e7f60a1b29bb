"""What dagrun records in a Delta table's log: watermarks, and the counts of each step's write.

Both are in the commit that holds the data. Delta's transaction ids point to that commit. A commit
succeeds only on top of the version that was read, so two writers never load the same rows.
"""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from deltalake import CommitProperties, PostCommitHookProperties, Transaction

from dagrun.tables.errors import TableError
from dagrun.tables.reading.delta_tables import is_delta, open_table
from dagrun.tables.reading.windows import Watermark

_ENTRY = "dagrun"


@dataclass(frozen=True)
class WriteCounts:
    """What one write did. The field names are stored in the log.

    `written` is None for streamed rows, which only the commit's own metrics count.
    """

    read: int = 0
    written: int | None = None
    deleted: int = 0
    quarantined: int = 0
    rules: dict[str, int] = field(default_factory=dict)


def commit_options(**properties: Any) -> dict[str, Any]:
    """deltalake's keywords for a commit that fails if another has come first."""
    return {
        "commit_properties": CommitProperties(max_commit_retries=0, **properties),
        # Keep old commits: one may hold the watermark of a load that has had no new rows since.
        "post_commithook_properties": PostCommitHookProperties(cleanup_expired_logs=False),
    }


class DeltaLog:
    """The log of a Delta table, at one version. `table` is None if there is no table yet."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.table = open_table(path) if is_delta(path) else None

    @property
    def is_placeholder(self) -> bool:
        """Whether a first load with no rows made the table, and so could only guess its types."""
        table = self.table
        if table is None or table.version() > 0 or table.file_uris():
            return False
        return _ENTRY in self._commit(0)

    def watermark(self, load: str) -> Watermark | None:
        commit = self._commit_of(f"mark:{load}", f"the watermark of load {load!r}")
        return Watermark(**json.loads(commit[_ENTRY])["mark"]) if commit else None

    def committed_counts(self, key: str) -> WriteCounts | None:
        """The counts of the write with this idempotency key, or None if it was not committed."""
        if not (commit := self._commit_of(f"step:{key}", "this step's earlier write")):
            return None
        counts = WriteCounts(**json.loads(commit[_ENTRY])["counts"])
        if counts.written is None:
            return replace(counts, written=commit["operationMetrics"]["num_added_rows"])
        return counts

    def commit_args(
        self, key: str, counts: WriteCounts, load: str = "", watermark: Watermark | None = None
    ) -> dict[str, Any]:
        """deltalake's keywords for a commit that also records the counts and the watermark."""
        version = self.table.version() + 1 if self.table else 0
        entry = {"counts": asdict(counts), "load": load, "mark": watermark and watermark._asdict()}
        pointers = [f"step:{key}", *([f"mark:{load}"] if watermark else [])]
        return commit_options(
            custom_metadata={_ENTRY: json.dumps(entry)},
            app_transactions=[Transaction(f"{_ENTRY}:{each}", version) for each in pointers],
        )

    def _commit_of(self, pointer: str, what: str) -> dict[str, Any] | None:
        version = self.table.transaction_version(f"{_ENTRY}:{pointer}") if self.table else None
        if version is None:
            return None
        if _ENTRY not in (commit := self._commit(version)):
            raise TableError(
                f"{self.path}: commit {version} held {what}, and has been cleaned from the log. "
                "To start over, give the load a new `load.name`, or remove the target."
            )
        return commit

    def _commit(self, version: int) -> dict[str, Any]:
        file = Path(self.path, "_delta_log", f"{version:020}.json")
        actions = map(json.loads, file.read_bytes().splitlines() if file.exists() else ())
        return next((action["commitInfo"] for action in actions if "commitInfo" in action), {})

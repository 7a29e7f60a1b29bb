"""Submit, read and cancel runs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from msgspec import msgpack

from dagrun.errors import FormatError, Unreachable
from dagrun.model.batches import Halt, Progress
from dagrun.model.graph import PLAN_KEY, Graph
from dagrun.model.records import BASE_FORMAT, Failure, StepRecord
from dagrun.model.runs import ResumeChanges, RunSnapshot, RunSpec, RunSummary
from dagrun.store.batches import Batches
from dagrun.store.formats import check_format
from dagrun.store.keys import Keys
from dagrun.store.link import REPLY_SECONDS, Listener, RedisLink, StoreFull, pairs, server_time
from dagrun.store.scripts import script
from dagrun.store.values import ValueGone, Values
from dagrun.values import Encoded

_decode_graph = msgpack.Decoder(Graph).decode
_decode_spec = msgpack.Decoder(RunSpec).decode
_decode_record = msgpack.Decoder(StepRecord).decode
_decode_failure = msgpack.Decoder(Failure | None).decode
_decode_halt = msgpack.Decoder(Halt | None).decode
_decode_progress = msgpack.Decoder(Progress).decode
_NOTHING = msgpack.encode(None)


@dataclass(frozen=True)
class StoredRun:
    """All that a run's state machine is built from."""

    summary: RunSummary
    graph: Graph
    snapshot: RunSnapshot
    is_cancelled: bool
    history: Mapping[str, float]


class Runs:
    def __init__(self, link: RedisLink, keys: Keys, values: Values) -> None:
        self._link = link
        self._keys = keys
        self._values = values
        self._batches = Batches(link, keys)

    def check_format(self) -> None:
        check_format(self._link.call("GET", self._keys.format), "the store")

    def submit(
        self,
        run_id: str,
        spec: RunSpec,
        values: Mapping[str, Encoded],
        changes: ResumeChanges | None = None,
    ) -> bool:
        """Write a whole run, or nothing. Return False if the id is another submit's."""
        keys, changes = self._keys, changes or ResumeChanges()
        logs, dropped_logs = self._moved_logs(run_id, changes.moved_logs)
        staged = self._values.pack(
            run_id,
            spec.execution.nonce,
            spec.execution.generation,
            {**values, **changes.values}.items(),
        )
        try:
            format, time = self._link.call_many([("GET", keys.format), ("TIME",)])
            check_format(format, "the store")
            shared = (keys.format, keys.runs, keys.expiry, keys.trash, keys.live, keys.events)
            command = script(
                "submit",
                (*keys.run(run_id), *shared),
                *(run_id, BASE_FORMAT, spec.execution.format, keys.scope, msgpack.encode(spec)),
                *(
                    spec.execution.generation,
                    changes.generation,
                    server_time(time) + REPLY_SECONDS * 0.8,
                ),
                *(staged.values, staged.large, list(changes.dropped_values)),
                *(flattened(changes.records), list(changes.dropped_records), logs, dropped_logs),
            )
            result = self._link.call(*command)
        except (FormatError, StoreFull):
            self._values.discard(staged)
            raise
        self._values.discard(staged)
        if result == b"late":
            raise Unreachable(f"Redis at {self._link.where} was too slow to take the run.")
        return bool(result == b"accepted")

    def cancel(self, summary: RunSummary, step: str | None = None) -> bool:
        """Return False if the run has already ended."""
        keys = (*self._keys.run(summary.run_id), self._keys.in_scope(summary.scope).events)
        return bool(self._link.call(*script("cancel", keys, summary.run_id, step or "")))

    def ids(self) -> list[str]:
        """Every run, newest first."""
        return [id.decode() for id in self._link.call("ZREVRANGE", self._keys.runs, 0, -1)]

    def summaries(self, within_seconds: float | None = None) -> Iterator[RunSummary]:
        """The runs submitted lately, or ever, newest first. A newer dagrun's are left out."""
        self.check_format()
        earliest = "-inf" if within_seconds is None else self._link.now() - within_seconds
        for id in self._link.call("ZREVRANGEBYSCORE", self._keys.runs, "+inf", earliest):
            with suppress(FormatError):
                if summary := self.summary(id.decode()):
                    yield summary

    def live_ids(self, scope: str) -> list[str]:
        """The runs of a scope that have not ended, oldest first."""
        live = self._link.call("ZINTER", 2, self._keys.in_scope(scope).live, self._keys.runs)
        return [id.decode() for id in live]

    def summary(self, run_id: str) -> RunSummary | None:
        return _summary(run_id, self._link.call("HGETALL", self._keys.run(run_id).summary))

    def is_current(self, summary: RunSummary) -> bool:
        """Whether the run has been neither resumed nor deleted since `summary` was read."""
        generation = self._link.call("HGET", self._keys.run(summary.run_id).summary, "stamp")
        return bool(generation == summary.spec.execution.generation.encode())

    def end_listener(self, run_id: str) -> Listener:
        """A listener that gets an entry once the run has ended."""
        return Listener(self._link, self._keys.run(run_id).ended)

    def raw_records(self, run_id: str) -> dict[bytes, bytes]:
        return dict(self._link.scan_hash(self._keys.run(run_id).records))

    def load(self, run_id: str) -> StoredRun | None:
        """Batches are read before records, so a step that ends meanwhile is in at least one."""
        run = self._keys.run(run_id)
        fields, plan, tokens, cancelled, record_count = self._link.call_many(
            [
                ("HGETALL", run.summary),
                ("HGET", run.values, PLAN_KEY),
                ("SMEMBERS", run.batches),
                ("SMEMBERS", run.cancelled),
                ("HLEN", run.records),
            ]
        )
        if (summary := _summary(run_id, fields)) is None:
            return None
        if plan is None:
            raise ValueGone(f"the plan of run {run_id} is gone. Does Redis evict keys?")
        batches = [self._batches.read(run_id, token.decode()) for token in tokens]
        records = decode_records(self.raw_records(run_id)) if record_count or tokens else {}
        steps = [step.decode() for step in cancelled]
        history = self._link.call("GET", self._keys.history(summary.spec.name))
        return StoredRun(
            summary=summary,
            graph=decode_graph(self._values.resolve(run_id, PLAN_KEY, plan)),
            snapshot=RunSnapshot(
                records=records,
                batches=[batch for batch in batches if batch],
                halt=summary.halt,
                cancelled=steps,
            ),
            is_cancelled=b"cancel" in fields[::2],
            history=msgpack.decode(history, type=dict[str, float]) if history else {},
        )

    def logs(self, run_id: str, step: str | None = None) -> dict[tuple[str, int], str]:
        """Logs by step and attempt: all of them, or at least those within one step."""
        literal = "".join(f"\\{c}" if c in "\\*?[]" else c for c in step or "")
        found = {}
        for name, text in self._link.scan_hash(
            self._keys.run(run_id).logs, "MATCH", f"*:{literal}*"
        ):
            attempt, _, key = name.decode().partition(":")
            found[key, int(attempt)] = text.decode(errors="replace")
        return found

    def _moved_logs(
        self, run_id: str, moves: Mapping[str, str | None]
    ) -> tuple[list[str], list[str]]:
        """The fields and texts to write, and the fields to delete, so that logs follow steps."""
        written, dropped = [], []
        for (key, attempt), text in self.logs(run_id).items() if moves else ():
            if key in moves:
                dropped.append(f"{attempt}:{key}")
                written += [f"{attempt}:{moves[key]}", text] if moves[key] else []
        return written, dropped


def decode_graph(data: Encoded) -> Graph:
    return _decode_graph(data)


def decode_records(raw: Mapping[bytes, bytes]) -> dict[str, StepRecord]:
    return {key.decode(): _decode_record(record) for key, record in raw.items()}


def flattened(records: Mapping[str, StepRecord]) -> list[Any]:
    return [part for key, record in records.items() for part in (key, msgpack.encode(record))]


def _summary(run_id: str, reply: Sequence[bytes]) -> RunSummary | None:
    fields = {name.decode(): value for name, value in pairs(reply)}
    if "format" not in fields:
        return None
    check_format(fields["format"], f"run {run_id}")
    status: Any = fields["status"].decode()
    return RunSummary(
        run_id=run_id,
        spec=_decode_spec(fields["spec"]),
        scope=fields["scope"].decode(),
        status=status,
        submitted_at=float(fields["submitted_at"]),
        began_at=float(fields["began_at"]),
        ended_at=float(fields["ended_at"]) if "ended_at" in fields else None,
        error=_decode_failure(fields.get("error", _NOTHING)),
        halt=_decode_halt(fields.get("halt", _NOTHING)),
        progress=_decode_progress(fields["progress"]) if "progress" in fields else Progress(),
        has_blobs="has_blobs" in fields,
    )

"""Submit, read and cancel runs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress, islice
from typing import Any

from msgspec import Raw, defstruct, msgpack, structs

from dagrun.errors import FormatError, Unreachable
from dagrun.model.batches import Halt, Progress
from dagrun.model.graph import PLAN_KEY, Graph, Node
from dagrun.model.records import BASE_FORMAT, Failure, StepRecord
from dagrun.model.runs import ResumeChanges, RunSnapshot, RunSpec, RunSummary
from dagrun.store.batches import decode_stored_batch
from dagrun.store.formats import check_format
from dagrun.store.keys import Keys
from dagrun.store.link import REPLY_SECONDS, Listener, RedisLink, StoreFull, pairs, server_time
from dagrun.store.scripts import script
from dagrun.store.storage import ValueGone
from dagrun.store.values import Values, size_of
from dagrun.values import Encoded

_RUNS_AT_ONCE = 200
# A run with more than either of these takes tens of milliseconds to load.
_LARGE_PLAN_BYTES = 256 * 1024
_LARGE_RECORD_COUNT = 2000

_decode_graph = msgpack.Decoder(Graph).decode
# A graph whose nodes are left encoded.
_decode_outline = msgpack.Decoder(
    defstruct("Outline", [("nodes", list[Raw])], bases=(Graph,))
).decode
_decode_node = msgpack.Decoder(Node).decode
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
    history: Mapping[str, float]


@dataclass(slots=True)
class FetchedRun:
    """The small parts of a run, still encoded, so that damage to one run harms no other."""

    run_id: str
    fields: list[bytes]
    plan: bytes | None  # or a pointer to it
    tokens: list[bytes]
    cancelled: list[bytes]
    record_count: int
    batches: Sequence[list[bytes]] = ()
    records: dict[bytes, bytes] | None = None  # None if they are still to be read
    history: bytes | None = None

    @property
    def is_cancelled(self) -> bool:
        return b"cancel" in self.fields[::2]

    @property
    def is_large(self) -> bool:
        plan_bytes = size_of(self.plan) if self.plan else 0
        return plan_bytes > _LARGE_PLAN_BYTES or self.record_count > _LARGE_RECORD_COUNT

    def summary(self) -> RunSummary | None:
        return _summary(self.run_id, self.fields)


class Runs:
    def __init__(self, link: RedisLink, keys: Keys, values: Values) -> None:
        self._link = link
        self._keys = keys
        self._values = values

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
        found = self._link.call("ZREVRANGEBYSCORE", self._keys.runs, "+inf", earliest)
        for ids in _in_groups([id.decode() for id in found]):
            replies = self._link.call_many([("HGETALL", self._keys.run(id).summary) for id in ids])
            for id, fields in zip(ids, replies, strict=True):
                with suppress(FormatError):
                    if summary := _summary(id, fields):
                        yield summary

    def live_ids(self, scope: str) -> list[str]:
        """The runs of a scope that have not ended, oldest first."""
        live = self._link.call("ZINTER", 2, self._keys.in_scope(scope).live, self._keys.runs)
        return [id.decode() for id in live]

    def busy_ids(self, scope: str) -> list[str]:
        """The live runs of a scope that have batches out."""
        busy: list[str] = []
        for ids in _in_groups(self.live_ids(scope)):
            counts = self._link.call_many([("SCARD", self._keys.run(id).batches) for id in ids])
            busy += compress(ids, counts)
        return busy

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
        [fetched] = self.fetch([run_id])
        summary = fetched.summary()
        return self.complete(summary, fetched) if summary else None

    def fetch(self, run_ids: Sequence[str]) -> Iterator[FetchedRun]:
        """Begin to load runs, with two round trips for each few hundred."""
        for some in _in_groups(run_ids):
            runs = self._fetch_heads(some)
            self._fetch_rest(runs)
            yield from runs

    def complete(self, summary: RunSummary, fetched: FetchedRun) -> StoredRun:
        """Read what `fetch` has left, and decode it all."""
        run_id, history = summary.run_id, fetched.history
        if fetched.plan is None:
            raise ValueGone(f"the plan of run {run_id} is gone. Does Redis evict keys?")
        records = self.raw_records(run_id) if fetched.records is None else fetched.records
        return StoredRun(
            summary=summary,
            graph=decode_graph(self._values.resolve(run_id, PLAN_KEY, fetched.plan)),
            snapshot=RunSnapshot(
                records=decode_records(records),
                batches=list(filter(None, map(decode_stored_batch, fetched.batches))),
                halt=summary.halt,
                cancelled=[step.decode() for step in fetched.cancelled],
            ),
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

    def _fetch_heads(self, run_ids: Sequence[str]) -> list[FetchedRun]:
        reads = [
            read
            for run in map(self._keys.run, run_ids)
            for read in (
                ("HGETALL", run.summary),
                ("HGET", run.values, PLAN_KEY),
                ("SMEMBERS", run.batches),
                ("SMEMBERS", run.cancelled),
                ("HLEN", run.records),
            )
        ]
        replies = iter(self._link.call_many(reads))
        return [FetchedRun(id, *islice(replies, len(reads) // len(run_ids))) for id in run_ids]

    def _fetch_rest(self, runs: Sequence[FetchedRun]) -> None:
        """Batches are read before records, so a step that ends meanwhile is in at least one."""
        history_keys = {}
        for run in runs:
            with suppress(Exception):  # whoever asks for its summary is told
                if summary := run.summary():
                    history_keys[run.run_id] = self._keys.history(summary.spec.name)
        distinct = list(set(history_keys.values()))
        reads = [("GET", key) for key in distinct]
        for run in runs:
            keys = self._keys.run(run.run_id)
            reads += [("HGETALL", keys.batch(token.decode())) for token in run.tokens]
            reads += [("HGETALL", keys.records)] if run.record_count <= _LARGE_RECORD_COUNT else []
        replies = iter(self._link.call_many(reads))
        histories = {key: next(replies) for key in distinct}
        for run in runs:
            run.history = histories.get(history_keys.get(run.run_id, ""))
            run.batches = list(islice(replies, len(run.tokens)))
            if run.record_count <= _LARGE_RECORD_COUNT:
                run.records = dict(pairs(next(replies)))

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
    if len(data) <= _LARGE_PLAN_BYTES:
        return _decode_graph(data)
    # Node by node, since no other thread can run during a call of the decoder.
    fields = structs.asdict(_decode_outline(data))
    fields["nodes"] = tuple([_decode_node(node) for node in fields["nodes"]])
    return Graph(**fields)


def decode_records(raw: Mapping[bytes, bytes]) -> dict[str, StepRecord]:
    return {key.decode(): _decode_record(record) for key, record in raw.items()}


def flattened(records: Mapping[str, StepRecord]) -> list[Any]:
    return [part for key, record in records.items() for part in (key, msgpack.encode(record))]


def _in_groups(run_ids: Sequence[str]) -> Iterator[Sequence[str]]:
    return (run_ids[at : at + _RUNS_AT_ONCE] for at in range(0, len(run_ids), _RUNS_AT_ONCE))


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

"""Claim a batch, and commit its steps."""

from __future__ import annotations

import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

from msgspec import Struct, msgpack

from dagrun.model.runs import Activity
from dagrun.model.work import Batch
from dagrun.scheduling.messages import OpenBatch
from dagrun.store.keys import Keys
from dagrun.store.link import Link
from dagrun.store.scripts import script
from dagrun.store.values import Parcel

# go: carry on. stop: start nothing more. stale: the claim is no longer good.
# moved: the cursor is elsewhere. unstaged: Redis has lost a piece of a large value.
Verdict: TypeAlias = Literal["go", "stop", "stale", "moved", "unstaged"]

_decode_batch = msgpack.Decoder(Batch).decode


class Claim(Struct, frozen=True, array_like=True):
    """One delivery of a batch. A repeated message has another `nonce`, and so gets nothing."""

    run_id: str
    token: str
    nonce: str


class Held(NamedTuple):
    open: OpenBatch
    claim: Claim | None


class Ending(Struct, frozen=True, array_like=True, gc=False):
    """How the step at one place of a batch ended. An `output` here is a small one."""

    place: int
    record: bytes
    output: bytes | None = None
    log: str | None = None
    halts: bool = False


class Batches:
    def __init__(self, link: Link, keys: Keys) -> None:
        self._link = link
        self._keys = keys

    def claim(self, claim: Claim, slot: int) -> Batch | None:
        keys = (*self._keys.run(claim.run_id), self._keys.events)
        args = (claim.run_id, claim.token, claim.nonce, slot, time.time())
        body = self._link.call(*script("claim", keys, *args))
        return _decode_batch(body) if body else None

    def commit(
        self,
        claim: Claim,
        batch: Batch,
        first: int,
        endings: Sequence[Ending] = (),
        *,
        end: int = sys.maxsize,
        parcel: Parcel | None = None,
        live_logs: Mapping[int, str] | None = None,
        is_lost: bool = False,
        is_quiet: bool = False,
        term: bytes = b"",
    ) -> tuple[Verdict, int]:
        """Commit the steps from place `first` on, and hand back those from `end` on.

        Return the verdict, and the batch's cursor. Endings that someone else has committed
        meanwhile are left out. A quiet commit need not wake the leader, since another follows.
        """
        keys, parcel, orders = self._keys, parcel or Parcel(), batch.orders
        records: list[Any] = []
        values, logs, halts = [*parcel.values], dict(live_logs or {}), False
        for ending in endings:
            key = orders[ending.place].key
            records += (key, ending.record)
            if ending.output:
                values += (key, ending.output)
            if ending.log:
                logs[ending.place] = ending.log
            halts |= ending.halts
        named_logs = [(f"{orders[at].attempt}:{orders[at].key}", text) for at, text in logs.items()]
        next_step = orders[min(first + len(endings), len(orders) - 1)].key
        command = script(
            "commit",
            (*keys.run(claim.run_id), keys.events, keys.trash, keys.leader),
            *(term, claim.run_id, claim.token, claim.nonce, first, min(end, len(orders))),
            *(next_step, time.time(), int(halts), int(is_lost), int(is_quiet)),
            *(records, values, parcel.large, [part for pair in named_logs for part in pair]),
        )
        [(verdict, cursor)] = self._link.call_many([command], is_urgent=is_quiet)
        if verdict != b"moved":
            return verdict.decode(), cursor
        if cursor < first:  # Redis has lost a commit, so all that follows must run again
            rest, end, parcel = endings[:0], cursor, None
        else:
            rest, end = endings[cursor - first :], max(end, cursor)
            parcel = parcel if rest else None  # it belongs to the last step
        return self.commit(
            claim, batch, cursor, rest, end=end, parcel=parcel, is_lost=is_lost, term=term
        )

    def read(self, run_id: str, token: str) -> Held | None:
        fields = ("body", "done", "end", "claim", "since", "slot")
        key = self._keys.run(run_id).batch(token)
        body, done, end, nonce, since, slot = self._link.call("HMGET", key, *fields)
        if body is None:
            return None
        since = float(since) if since else None
        held = OpenBatch(_decode_batch(body), int(done), int(end), since, int(slot or 0))
        return Held(held, Claim(run_id, token, nonce.decode()) if nonce else None)

    def activities(self, run_id: str, token: str | None = None) -> list[Activity]:
        """What one batch, or each batch of a run, is at."""
        run = self._keys.run(run_id)
        tokens = [token] if token else map(bytes.decode, self._link.call("SMEMBERS", run.batches))
        reads = [("HMGET", run.batch(token), "step", "worker", "since") for token in tokens]
        return [
            Activity(step.decode(), worker.decode(), float(since) if since else None)
            for step, worker, since in self._link.call_many(reads)
            if step
        ]

    def stops(self, claims: Sequence[Claim]) -> list[list[str] | Literal["stale"] | None]:
        """For each claim: the steps that it is told to stop, or that it is no longer good."""
        reads = [
            ("HMGET", self._keys.run(c.run_id).batch(c.token), "claim", "stop") for c in claims
        ]
        return [
            "stale" if holder != claim.nonce.encode() else stop and msgpack.decode(stop)
            for claim, (holder, stop) in zip(claims, self._link.call_many(reads), strict=True)
        ]

"""A shared slot's side of the store: take batches from its inbox, and settle their steps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msgspec import Struct, structs

from dagrun.model.batches import Batch, Claim
from dagrun.store.batches import CommitResult, StepCommit, commit_arguments
from dagrun.store.keys import Keys
from dagrun.store.link import RedisCommand, RedisLink
from dagrun.store.scripts import script
from dagrun.store.values import StagedValues

INBOX_SECONDS = 3600  # how long the keys of a slot that was lost are kept
CLOSING_ENTRY = b""
_ENTRIES_AT_ONCE = 500


class Delivery(NamedTuple):
    batches: list[tuple[str, str]]  # each one's run id and token
    is_closed: bool  # the leader will send no more


class Settlement(Struct, frozen=True):
    """News of one batch's steps, by index. `staged` holds the large outputs of `commits`."""

    claim: Claim
    batch: Batch
    commits: Sequence[StepCommit] = ()
    handed_back: Sequence[int] = ()
    is_lost: bool = False  # one of those handed back may have killed the process
    started_at: Mapping[int, float] = {}
    live_logs: Mapping[int, str] = {}
    staged: StagedValues | None = None

    def without(self, settled: set[int]) -> Settlement:
        commits = [commit for commit in self.commits if commit.index not in settled]
        handed_back = [index for index in self.handed_back if index not in settled]
        staged = self.staged if commits else None
        live_logs = {index: text for index, text in self.live_logs.items() if index not in settled}
        return structs.replace(
            self, commits=commits, handed_back=handed_back, live_logs=live_logs, staged=staged
        )


def inbox_entry(batch: Batch) -> str:
    return f"{batch.run_id} {batch.token}"


class Inboxes:
    def __init__(self, link: RedisLink, keys: Keys) -> None:
        self._link = link
        self._keys = keys

    def open(self, name: str, nonce: str) -> bool:
        """Whether this delivery of the message is the first, and may serve the inbox."""
        key = self._keys.inbox_holder(name)
        commands = [("SET", key, nonce, "NX", "EX", INBOX_SECONDS), ("GET", key)]
        return bool(self._link.call_many(commands)[1] == nonce.encode())

    def take(self, name: str, seconds: float) -> Delivery:
        """Wait for entries. If the reply is lost, the leader recalls its batches as unclaimed."""
        key = self._keys.inbox(name)
        reply = self._link.call("BLMPOP", seconds, 1, key, "LEFT", "COUNT", _ENTRIES_AT_ONCE)
        entries = reply[1] if reply else []
        parts = [entry.decode().rpartition(" ") for entry in entries if entry != CLOSING_ENTRY]
        return Delivery([(run_id, token) for run_id, _, token in parts], CLOSING_ENTRY in entries)

    def announce_closed(self, name: str) -> None:
        """Have the leader send no more, recall what is unclaimed, and let nothing else start."""
        self._link.call("XADD", self._keys.events, "*", "closed", name)

    def leave(self, name: str) -> None:
        self._link.call("UNLINK", self._keys.inbox(name), self._keys.inbox_holder(name))

    def settle(self, settlements: Sequence[Settlement], term: bytes = b"") -> list[CommitResult]:
        """Store them all in one round trip. Steps that are settled already are left out."""
        replies = self._link.call_many([self._command(each, term) for each in settlements])
        results: list[CommitResult] = []
        for settlement, (result, *settled) in zip(settlements, replies, strict=True):
            if result == b"moved":
                results += self.settle([settlement.without(set(settled))], term)
            else:
                results.append(result.decode())
        return results

    def _command(self, news: Settlement, term: bytes) -> RedisCommand:
        keys, claim = self._keys, news.claim
        return script(
            "settle",
            (*keys.run(claim.run_id), keys.events, keys.trash, keys.leader),
            *(term, claim.run_id, claim.token, claim.nonce, int(news.is_lost)),
            [part for pair in news.started_at.items() for part in pair],
            [commit.index for commit in news.commits],
            list(news.handed_back),
            list(news.live_logs),
            *commit_arguments(news.batch, news.commits, news.staged, news.live_logs),
        )

"""The parts of the store, on one pool of connections."""

from __future__ import annotations

from dagrun.settings import Settings
from dagrun.store.batches import Batches
from dagrun.store.inboxes import Inboxes
from dagrun.store.keys import Keys
from dagrun.store.link import RedisLink
from dagrun.store.membership import Membership
from dagrun.store.memo import MemoStore
from dagrun.store.removal import Removal
from dagrun.store.runs import Runs
from dagrun.store.values import Values


class Store:
    """Safe to share between threads. It connects on first use."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.link = link = RedisLink(settings.redis_url)
        self.keys = keys = Keys(settings.namespace, settings.scope)
        self.values = Values(link, keys, settings)
        self.runs = Runs(link, keys, self.values)
        self.batches = Batches(link, keys)
        self.inboxes = Inboxes(link, keys)
        self.members = Membership(link, keys)
        self.memo = MemoStore(link, keys, self.values)
        self.removal = Removal(link, keys, self.values)

    def close(self) -> None:
        self.link.close()

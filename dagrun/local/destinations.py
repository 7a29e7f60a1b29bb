"""Where runs go when nobody has named a client: a cluster, `dagrun up`, or workers of their own."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from dagrun import settings
from dagrun.client.client import Client
from dagrun.local.cluster import LocalCluster
from dagrun.local.embedded import EmbeddedClient, scope_lock
from dagrun.local.locks import is_held
from dagrun.settings import MAIN_SCOPE, Settings


@dataclass(frozen=True, repr=False)
class Destination:
    url: str | None
    home: Path
    allow_pickle: bool

    @classmethod
    def find(cls, url: str | None = None, *, allow_pickle: bool = False) -> Destination:
        url = url or settings.setting("REDIS_URL", str, "") or None
        return cls(url, settings.home(), allow_pickle or settings.switch("ALLOW_PICKLE"))

    @property
    def has_persistent_cluster(self) -> bool:
        if self.url:
            return True
        lock = scope_lock(self.home, Settings.from_env("").namespace, MAIN_SCOPE)
        return lock.exists() and is_held(lock)

    @property
    def is_unused(self) -> bool:
        """Whether this would be an embedded store that nothing has made yet."""
        return self.url is None and not self.home.exists()

    def client(self) -> Client:
        """A client for the store. It starts no workers."""
        if self.url:
            return Client(self.url, allow_pickle=self.allow_pickle)
        return EmbeddedClient(self.home)

    def runner(self, slots: int | None = None) -> Client:
        """A client whose runs will be run."""
        return self.client() if self.has_persistent_cluster else LocalCluster(slots, home=self.home)

"""Where runs go when nobody has named a client: a cluster, `dagrun up`, or workers of their own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from dagrun import settings
from dagrun.client.connection import Connection, connect
from dagrun.execution.enclosing import EnclosingSlot, enclosing_slot
from dagrun.local import scopes
from dagrun.local.cluster import EmbeddedCluster
from dagrun.local.embedded import connect_embedded
from dagrun.settings import MAIN_SCOPE, Settings


@dataclass(frozen=True, repr=False)
class Destination:
    """The cluster at `url`, or with no URL, the embedded store in the folder `home`."""

    url: str | None
    home: Path
    allow_pickle: bool
    waiting_slot: EnclosingSlot | None = None  # set if the run must keep off `dagrun up`

    @classmethod
    def find(cls, url: str | None = None, *, allow_pickle: bool = False) -> Destination:
        """Take what is not given from the environment."""
        url = url or settings.setting("REDIS_URL", str, "") or None
        return cls(url, settings.home(), allow_pickle or settings.switch("ALLOW_PICKLE"))

    def to_wait_on(self) -> Destination:
        """Where a run goes that the caller will wait for.

        A step holds a slot meanwhile, and `dagrun up` may have no other. So its run gets workers of
        its own, as it would with no `up`, and they import what its slot has.
        """
        if self.url is None and self.has_persistent_cluster:
            return replace(self, waiting_slot=enclosing_slot())
        return self

    @property
    def has_persistent_cluster(self) -> bool:
        """Whether a cluster is there that outlasts this process."""
        if self.url:
            return True
        if self.waiting_slot:
            return False
        return scopes.has_owner(self.home, Settings.from_env("").namespace, MAIN_SCOPE)

    @property
    def is_unused(self) -> bool:
        """Whether this would be an embedded store that nothing has made yet."""
        return self.url is None and not self.home.exists()

    def connect(self) -> Connection:
        """Connect to the store, and start no workers."""
        if self.url:
            return connect(self.url, allow_pickle=self.allow_pickle)
        return connect_embedded(self.home)

    def connect_with_workers(self, slots: int | None = None) -> Connection:
        """Connect to the cluster. If there is none, start one that lasts until it is closed."""
        if self.has_persistent_cluster:
            return self.connect()
        include = self.waiting_slot.include if self.waiting_slot else ()
        return EmbeddedCluster(slots, include=include, home=self.home)

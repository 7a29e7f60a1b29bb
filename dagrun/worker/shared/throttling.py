"""Let only a few steps use the store at once. Each would take a connection to Redis of its own."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dagrun.values import Encoded

if TYPE_CHECKING:
    from dagrun.execution.memo.reuse import Memo

STORE_TURNS = 16
store_turn = threading.Semaphore(STORE_TURNS)


@dataclass(frozen=True)
class ThrottledMemo:
    memo: Memo

    def get(self, key: str) -> Encoded | None:
        with store_turn:
            return self.memo.get(key)

    def put(self, key: str, data: Encoded, seconds: float) -> None:
        with store_turn:
            self.memo.put(key, data, seconds)

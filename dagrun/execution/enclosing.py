"""Which slot a process is, or runs under. A step that waits for a run keeps that slot busy."""

from __future__ import annotations

import os

from msgspec import Struct, json

# In the environment, so that it reaches a `dagrun submit` that a step runs.
_VARIABLE = "_DAGRUN_SLOT"


class EnclosingSlot(Struct, frozen=True):
    worker: str
    number: int
    pid: int
    include: tuple[str, ...]
    is_shared: bool = False

    def publish(self) -> None:
        os.environ[_VARIABLE] = json.encode(self).decode()


def enclosing_slot() -> EnclosingSlot | None:
    """A job that a step has left in the background inherits the variable, but holds no slot."""
    if not (text := os.environ.get(_VARIABLE)):
        return None
    import psutil

    slot = json.decode(text, type=EnclosingSlot)
    ancestors = (parent.pid for parent in psutil.Process().parents())
    return slot if slot.pid == os.getpid() or slot.pid in ancestors else None

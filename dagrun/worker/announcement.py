"""How a worker's parent, which imports none of the user's code, learns what its slots can run."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from pathlib import Path

from msgspec import Struct, field, msgpack

from dagrun.errors import UsageError
from dagrun.model.options import Options
from dagrun.worker.capture import LogFile
from dagrun.worker.process import SlotProcess, cause_of_death

_POLL_SECONDS = 0.005


class Announcement(Struct, frozen=True):
    """What a slot says once it has imported the worker's modules, or has failed to."""

    tasks: frozenset[str] = frozenset()
    task_options: dict[str, Options] = field(default_factory=dict)
    error: str | None = None


def announce(folder: str, pid: int, announcement: Announcement) -> None:
    unfinished = Path(folder, f"{pid}.announcing")
    unfinished.write_bytes(msgpack.encode(announcement))
    unfinished.rename(_path(folder, pid))


def has_announced(folder: str, pid: int) -> bool:
    return _path(folder, pid).exists()


def await_slots(
    folder: str, slots: Sequence[SlotProcess], check_for_shutdown: Callable[[], None]
) -> Announcement:
    """Wait until each slot has announced itself or died. Raise `UsageError` if none is of use."""
    while any(slot.exitcode is None and not has_announced(folder, slot.pid) for slot in slots):
        check_for_shutdown()
        time.sleep(_POLL_SECONDS)
    paths = (_path(folder, slot.pid) for slot in slots)
    found = [
        msgpack.decode(path.read_bytes(), type=Announcement) for path in paths if path.exists()
    ]
    if not found:
        last_words = LogFile(folder, slots[0].pid).peek()
        raise UsageError(
            f"{last_words}no slot has lived through importing the worker's modules: "
            f"{cause_of_death(slots[0].exitcode or 0)}"
        )
    # Slots import side by side, so one may fail where it races another. It tries again later.
    if ready := [announcement for announcement in found if announcement.error is None]:
        return ready[0]
    raise UsageError(found[0].error)


def _path(folder: str, pid: int) -> Path:
    return Path(folder, f"{pid}.announcement")

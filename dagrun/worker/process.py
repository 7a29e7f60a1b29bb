"""A slot as its parent sees it."""

from __future__ import annotations

from typing import Protocol

from dagrun.execution.commands import signal_name


class SlotProcess(Protocol):
    """The part of a pool child's `Process` that dagrun uses."""

    @property
    def pid(self) -> int: ...
    @property
    def exitcode(self) -> int | None: ...


def cause_of_death(exit_code: int) -> str:
    if exit_code < 0:
        return f"its process was killed by {signal_name(-exit_code)}."
    return f"its process exited with status {exit_code}."

"""Embedded and inline runs allow pickle. Warn when one has needed it, since a cluster may not."""

from __future__ import annotations

from dagrun import settings
from dagrun.model.graph import owner_of
from dagrun.model.result import RunResult
from dagrun.tasks.warning import warn

_warned: set[tuple[str, object]] = set()


def take_warning(result: RunResult) -> str | None:
    """What to tell the user of a local run, if anything. This process hears it only once."""
    pickled, run = result._contents.pickled, (result.run_id, result.submitted_at)
    if pickled is None or run in _warned or settings.switch("ALLOW_PICKLE"):
        return None
    _warned.add(run)
    return (
        f"run {result.run_id}: step {owner_of(pickled.key)!r} needs pickle for a value of type "
        f"{pickled.type_name!r}, which a cluster refuses by default. Use plain data or an "
        "annotated dataclass, or start the cluster's workers with --allow-pickle. "
        "DAGRUN_ALLOW_PICKLE=1 turns this warning off."
    )


def warn_if_pickled(result: RunResult) -> None:
    """Warn at the line of the user's code that asked for the result."""
    if message := take_warning(result):
        warn(message)

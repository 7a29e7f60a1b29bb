"""The options of a run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypedDict

from dagrun.scheduling.custom import Policy


class RunOptions(TypedDict, total=False):
    params: Mapping[str, object] | None
    input: object
    policy: str | Policy | type[Policy] | None
    max_concurrent: int | None
    run_id: str | None  # submitting the same id twice makes one run
    keep_all: bool  # keep every step's output, not only the run's
    memo: bool  # False runs memoized steps afresh

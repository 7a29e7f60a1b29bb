"""Every error that dagrun raises on purpose."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dagrun.model.result import RunResult


class DagrunError(Exception):
    """The base of all dagrun's errors. The message is written for the person who ran it."""


@dataclass(frozen=True, slots=True)
class Problem:
    """One fault in a pipeline, and where it is."""

    message: str
    file: str | None = None
    line: int | None = None

    def __str__(self) -> str:
        if self.file is None:
            return self.message
        place = self.file if self.line is None else f"{self.file}:{self.line}"
        return f"{place}: {self.message}"


class PipelineError(DagrunError):
    """A pipeline cannot be planned. `problems` holds everything that is wrong with it."""

    def __init__(self, *problems: Problem | str) -> None:
        super().__init__(*problems)
        self.problems = tuple(Problem(p) if isinstance(p, str) else p for p in problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class RunFailed(DagrunError):
    """A run ended without succeeding. `result` says how each step ended."""

    def __init__(self, result: RunResult) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        result, error = self.result, self.result.error
        summary = f"run {result.run_id} ended as {result.status}"
        if error is None:
            return summary
        return f"{summary}: {error}\n\n{error.traceback}".rstrip()


class UsageError(DagrunError):
    """A request that cannot be met as it stands: a bad setting, or an unknown run or step."""


class Unreachable(DagrunError):
    """The store or the broker does not answer, or refuses to take writes."""


class WaitTimeout(DagrunError, TimeoutError):
    """A run did not end within the time given to `wait`. It is still going."""


class PermanentError(DagrunError):
    """Raise this in a task to fail its step at once, whatever retries it has left."""


class EncodingError(PermanentError):
    """A value cannot be stored, or a stored one cannot be read here."""


class Refused(PermanentError):
    """The worker was not started to run this."""


class FormatError(DagrunError):
    """Data was written by a newer dagrun."""


_MOST_NAMES_COMPARED = 2_000


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the closest known word, or nothing if none is close."""
    by_folded = {name.casefold(): name for name in islice(known, _MOST_NAMES_COMPARED)}
    matches = difflib.get_close_matches(word.casefold()[:200], by_folded, n=1)
    return f" Did you mean {by_folded[matches[0]]!r}?" if matches else ""

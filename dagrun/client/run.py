"""`Run`: a handle on a submitted run."""

from __future__ import annotations

import logging
import math
import os
import time
from collections.abc import Sequence
from typing import Protocol, Self

from dagrun.authoring.dag import Dag
from dagrun.authoring.handle import Handle
from dagrun.client.connection import Connection
from dagrun.client.pickle_warning import warn_if_pickled
from dagrun.client.reader import RunReader
from dagrun.errors import RunFailed, UsageError
from dagrun.model.result import RunResult

log = logging.getLogger("dagrun.client")


class _HasConnection(Protocol):
    """A `Client`, described here because its module imports this one."""

    _connection: Connection


class Run:
    """A submitted run, from `Client.submit` or `Client.get`. `id` is its id.

    The run goes on whether or not anyone holds this. Once the run is deleted or has expired,
    asking how it stands raises `UsageError`.
    """

    def __init__(
        self, client: _HasConnection, id: str, *, _reader: RunReader | None = None
    ) -> None:
        self.id = id
        self._connection = client._connection
        self._reader = _reader or self._connection.reader.run(id)

    def wait(self, timeout: float | None = None, check: bool = True) -> RunResult:
        """Wait for the end, through any outage of Redis, and return the result.

        Past `timeout` seconds it raises `WaitTimeout`, and the run goes on. With `check`, a run
        that did not succeed raises `RunFailed`.
        """
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        result = self._reader.wait(deadline, prefetch=self._connection.prefetch).result
        if self._connection.is_embedded:
            warn_if_pickled(result)
        if check and result.status != "succeeded":
            raise RunFailed(result)
        return result

    def result(self) -> RunResult:
        """How the run stands now. It does not wait, and does not raise if the run has failed."""
        return self._reader.view(prefetch=self._connection.prefetch).result

    def cancel(self, step: str | None = None) -> bool:
        """Cancel the run, or the step with this id, without waiting for it to stop.

        Returns False if the run had ended. Raises `UsageError` for an unknown step.
        """
        return self._connection.cancel(self._reader, step)

    def resume(
        self,
        pipeline: Dag | str | os.PathLike[str] | None = None,
        *,
        from_step: str | Sequence[str] | None = None,
        include: Sequence[str] = (),
    ) -> Self:
        """Start the unfinished steps, and `from_step` with its dependants. Return this run.

        `from_step` is a step's id, or several. A run from a file reads that file again. One from a
        Dag keeps its graph, unless `pipeline` is given. `include` replaces what the run was
        submitted with.

        Raises `UsageError`, and changes nothing, if the run has not ended, if it has succeeded and
        there is no `from_step`, or if a succeeded step would have to run again unasked.
        """
        from_steps = [from_step] if isinstance(from_step, str | Handle) else list(from_step or ())
        if not all(isinstance(step, str) for step in from_steps):
            raise UsageError("from_step takes steps' ids, as text. For a handle, give its `id`.")
        for note in self._connection.submitter.resume(
            self._reader.summary(), pipeline, from_steps=from_steps, include=include
        ):
            log.warning("run %s: %s", self.id, note)
        self._reader = self._connection.reader.run(self.id)  # the old one has the old graph
        return self

    def logs(self, step: str | None = None) -> dict[tuple[str, int], str]:
        """What each attempt printed and logged, by step id and attempt number.

        `step` picks one step and those inside it. An unknown one raises `UsageError`.
        """
        return self._reader.logs(step)

    def why(self, step: str | None = None) -> list[str]:
        """What the run or `step` waits for, or why it ended as it did, a line for each cause.

        Raises `UsageError` for an unknown step.
        """
        return self._reader.why(step)

    def delete(self) -> None:
        """Remove all that is stored of the run. Raises `UsageError` if it has not ended."""
        self._connection.delete(self._reader)

    def __repr__(self) -> str:
        return f"<Run {self.id}>"

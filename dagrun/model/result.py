"""How a run stands or ended, as users see it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property, reduce
from itertools import islice
from types import MappingProxyType
from typing import Any, Protocol, TypeVar, overload

from dagrun.errors import UsageError, did_you_mean
from dagrun.model.batches import Pickled
from dagrun.model.graph import Graph, is_helper, owner_of
from dagrun.model.outputs import Positions, named_in_output
from dagrun.model.plan import Plan
from dagrun.model.records import Attempt, Failure, Flow, RunStatus, StepRecord, StepStatus

T_co = TypeVar("T_co", covariant=True)


def moment(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


class OutputReleased(UsageError):
    """A step has succeeded, and its output is no longer held."""


class Selector(Protocol[T_co]):
    """Something that can pick its value out of a run's outputs: a `Handle`."""

    def _select(self, output_of: Callable[[str], Any]) -> T_co: ...


@dataclass(frozen=True, slots=True)
class StepResult:
    """One step of a run, from `RunResult.steps`.

    Attributes:
        id: the step's id.
        status: pending, ready, queued, running, succeeded, failed, skipped or cancelled.
        history: every attempt, oldest first, with times in seconds since the epoch.
        reason: why it was skipped or cancelled.
        reused: whether its output came from the memo.
        flow: what its task gave to `context().report_flow`, as (source, target, count).
        ran_because: for a memoized step that succeeded and was not reused, why it had to run.
    """

    id: str
    status: StepStatus
    history: tuple[Attempt, ...] = ()
    reason: str | None = None
    reused: bool = False
    flow: Flow = ()
    ran_because: str | None = None

    @property
    def attempts(self) -> int:
        """How many attempts have started, including those before a resume."""
        return len(self.history)

    @property
    def started_at(self) -> datetime | None:
        """When the last attempt started, in UTC. None if there has been none."""
        return moment(self.history[-1].started_at) if self.history else None

    @property
    def ended_at(self) -> datetime | None:
        """When the last attempt ended, in UTC. None if it is running, or there has been none."""
        return moment(self.history[-1].ended_at) if self.history else None

    @property
    def worker(self) -> str | None:
        """The name of the worker that had the last attempt."""
        return self.history[-1].worker if self.history else None

    @property
    def error(self) -> Failure | None:
        """The last attempt's error, if any, with its `type`, `message` and `traceback`."""
        return self.history[-1].error if self.history else None


def _member(whole: Any, position: int) -> Any:
    return next(islice(whole.values(), position, None)) if type(whole) is dict else whole[position]


def step_result(id: str, record: StepRecord) -> StepResult:
    return StepResult(
        id=id,
        status=record.status,
        history=record.attempts,
        reason=record.reason,
        reused=record.is_memo_hit,
        flow=record.flow,
        ran_because=record.ran_because,
    )


@dataclass(frozen=True)
class RunContents:
    """The bulk of a result. Each part is decoded when it is first asked for."""

    graph: Callable[[], Graph]
    records: Callable[[], Mapping[str, StepRecord]]
    outputs: Mapping[str, Callable[[], Any]]
    output_key: str
    pickled: Pickled | None = None


@dataclass(frozen=True, repr=False)
class RunResult:
    """A run at one moment.

    `result[handle]` and `result["step id"]` give a step's output. They raise `UsageError` if the
    step is unknown, did not succeed, or had its output released. Those named in `dag.output` stay.

    Attributes:
        run_id: the run's id.
        name: the pipeline's name.
        status: pending, running, succeeded, partial, failed or cancelled.
        error: what failed the run, with its `step`, `type`, `message` and `traceback`, or None.
        submitted_at: when the run was submitted, in UTC.
        ended_at: when it ended, in UTC, or None while it is live.
    """

    run_id: str
    name: str
    status: RunStatus
    error: Failure | None
    submitted_at: datetime
    ended_at: datetime | None
    _contents: RunContents = field(compare=False)

    @property
    def output(self) -> Any:
        """The run's output, or None if the step that gives it did not succeed."""
        load = self._contents.outputs.get(self._contents.output_key)
        return load() if load else None

    @property
    def has_output(self) -> bool:
        """Whether the run has an output. It tells an output of None from no output."""
        return self._contents.output_key in self._contents.outputs

    @cached_property
    def plan(self) -> Plan:
        """The plan that the run executes."""
        return Plan(self._contents.graph())

    @cached_property
    def steps(self) -> Mapping[str, StepResult]:
        """Every step by id, in the plan's order, with a map's instances before the map."""
        records = self._contents.records()
        shown = {key: record for key, record in records.items() if not is_helper(key)}
        # A failed helper shows as a failure of its step, as when `for_each` is given no list.
        for key, record in records.items():
            if is_helper(key) and record.status == "failed":
                shown[owner_of(key)] = record
        keys = sorted(shown, key=self._contents.graph().sort_key())
        return MappingProxyType({key: step_result(key, shown[key]) for key in keys})

    @overload
    def __getitem__(self, step: str) -> Any: ...
    @overload
    def __getitem__(self, step: Selector[T_co]) -> T_co: ...
    def __getitem__(self, step: str | Selector[Any]) -> Any:
        return self._output_of(step) if isinstance(step, str) else step._select(self._output_of)

    def _output_of(self, step_id: str) -> Any:
        if load := self._contents.outputs.get(step_id):
            return load()
        if (positions := self._named_in_output.get(step_id)) is not None and self.has_output:
            return deepcopy(reduce(_member, positions, self._shared_output))
        step = self.steps.get(step_id)
        if step is None:
            hint = did_you_mean(step_id, self.steps)
            raise UsageError(f"run {self.run_id} has no step {step_id!r}.{hint}")
        if step.status != "succeeded":
            raise UsageError(f"step {step_id!r} has no output: its status is {step.status}.")
        raise OutputReleased(
            f"the output of step {step_id!r} was released when its consumers were done. "
            "To keep it, set `keep` on the step, or run with --keep-all (keep_all=True)."
        )

    @cached_property
    def _named_in_output(self) -> Mapping[str, Positions | None]:
        return named_in_output(self._contents.graph())

    @cached_property
    def _shared_output(self) -> Any:
        """Decoded once, however many of its parts are asked for."""
        return self.output

    def _repr_html_(self) -> str:
        from dagrun.display.pictures import result_html

        return result_html(self)

    def __repr__(self) -> str:
        return f"<RunResult {self.run_id} of {self.name!r}: {self.status}>"

"""How a run stands or ended, as users see it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from types import MappingProxyType
from typing import Any, Protocol, TypeVar, overload

from dagrun.errors import UsageError, did_you_mean
from dagrun.model.graph import Graph, is_helper, owner_of
from dagrun.model.plan import Plan
from dagrun.model.records import Attempt, Failure, Flow, RunStatus, StepRecord, StepStatus

T_co = TypeVar("T_co", covariant=True)


def moment(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


class Selector(Protocol[T_co]):
    """Something that can pick its value out of a run's outputs: a `Handle`."""

    def _select(self, output_of: Callable[[str], Any]) -> T_co: ...


@dataclass(frozen=True, slots=True)
class StepResult:
    """One step of a run. `history` has every attempt, with times in seconds since the epoch."""

    id: str
    status: StepStatus
    history: tuple[Attempt, ...] = ()
    reason: str | None = None
    reused: bool = False
    flow: Flow = ()

    @property
    def attempts(self) -> int:
        return len(self.history)

    @property
    def started_at(self) -> datetime | None:
        """When the last attempt started."""
        return moment(self.history[-1].started_at) if self.history else None

    @property
    def ended_at(self) -> datetime | None:
        return moment(self.history[-1].ended_at) if self.history else None

    @property
    def worker(self) -> str | None:
        return self.history[-1].worker if self.history else None

    @property
    def error(self) -> Failure | None:
        return self.history[-1].error if self.history else None


@dataclass(frozen=True)
class RunContents:
    """The bulk of a result. Each part is decoded when it is first asked for."""

    graph: Callable[[], Graph]
    records: Callable[[], Mapping[str, StepRecord]]
    outputs: Mapping[str, Callable[[], Any]]
    output_key: str


@dataclass(frozen=True, repr=False)
class RunResult:
    """A run at one moment. `result[handle]` and `result["step id"]` give a step's output."""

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

    @cached_property
    def plan(self) -> Plan:
        return Plan(self._contents.graph())

    @cached_property
    def steps(self) -> Mapping[str, StepResult]:
        """Every step by id, in the plan's order, with a map's instances before the map."""
        records = self._contents.records()
        shown = {key: record for key, record in records.items() if not is_helper(key)}
        # When a helper fails, as on a `for_each` over something that is no list, its step did.
        for key, record in records.items():
            if is_helper(key) and record.status == "failed":
                shown[owner_of(key)] = record
        results = {}
        for key in sorted(shown, key=self._contents.graph().sort_key()):
            record = shown[key]
            results[key] = StepResult(
                key, record.status, record.attempts, record.reason, record.is_memo_hit, record.flow
            )
        return MappingProxyType(results)

    @overload
    def __getitem__(self, step: str) -> Any: ...
    @overload
    def __getitem__(self, step: Selector[T_co]) -> T_co: ...
    def __getitem__(self, step: str | Selector[Any]) -> Any:
        return self._output_of(step) if isinstance(step, str) else step._select(self._output_of)

    def _output_of(self, step_id: str) -> Any:
        if load := self._contents.outputs.get(step_id):
            return load()
        step = self.steps.get(step_id)
        if step is None:
            hint = did_you_mean(step_id, self.steps)
            raise UsageError(f"run {self.run_id} has no step {step_id!r}.{hint}")
        if step.status != "succeeded":
            raise UsageError(f"step {step_id!r} has no output: its status is {step.status}.")
        raise UsageError(
            f"the output of step {step_id!r} was released when its consumers were done. "
            "To keep it, set `keep` on the step, or run with --keep-all (keep_all=True)."
        )

    def _repr_html_(self) -> str:
        from dagrun.display.pictures import result_html

        return result_html(self)

    def __repr__(self) -> str:
        return f"<RunResult {self.run_id} of {self.name!r}: {self.status}>"

"""Users' own policies: the protocol, the view that they read, and how they are consulted."""

from __future__ import annotations

import reprlib
import threading
import traceback
from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from dagrun import limits, raised
from dagrun.model.actions import Gather
from dagrun.model.records import Failure, StepStatus
from dagrun.scheduling import deadline
from dagrun.scheduling.policies import CanStart, RankedQueue
from dagrun.scheduling.steps import Phase, Requirements, StepState
from dagrun.values import decode

# Every run of a coordinator waits while one policy thinks, so this is short.
TIME_LIMIT_SECONDS = 3.0
_OUR_FILES = (__file__, deadline.__file__, threading.__file__)


@runtime_checkable
class Policy(Protocol):
    """Decides which ready step of one run starts next. Pass one as `policy=`.

    Any class with these five methods will do. Each must return within 3 seconds, and an
    exception in one fails the run.
    """

    def reset(self, view: RunView) -> None:
        """Forget everything: the run is starting, or a coordinator has taken it over."""

    def on_ready(self, step_id: str, view: RunView) -> None:
        """A step may start. This comes again before each retry."""

    def on_started(self, step_id: str, view: RunView) -> None:
        """A step was sent to a slot."""

    def on_finished(self, step_id: str, view: RunView) -> None:
        """A step has ended, in any way. It may never have started."""

    def next_step(self, view: RunView) -> str | None:
        """Name the step for a free slot, or return None to wait until another step ends."""


@dataclass(frozen=True, slots=True)
class StepView:
    """One step as a policy sees it. `estimate` is in seconds."""

    id: str
    state: StepStatus
    meta: Mapping[str, Any]
    priority: int
    estimate: float | None


class RunView:
    """A run as a policy sees it. A map's instances appear when its items are known."""

    def __init__(self, adapter: PolicyAdapter) -> None:
        self._adapter = adapter

    @property
    def steps(self) -> Mapping[str, StepView]:
        """Every step by id, with its `state`, `meta`, `priority` and `estimate`."""
        return _StepViews(self._adapter.steps)

    @property
    def ready(self) -> tuple[str, ...]:
        """The steps that could start now, oldest first. None waits for a pool or a worker."""
        ready = self._adapter.ready
        if closed := self._adapter.blocked_requirements():
            return tuple(key for key, step in ready.items() if step.requirements not in closed)
        return tuple(ready)

    @property
    def running(self) -> tuple[str, ...]:
        """The steps that have been sent to a slot, and have not ended."""
        shown, started = self._adapter.steps, self._adapter.started
        return tuple(k for k, step in started.items() if step.phase is Phase.SENT and k in shown)


class _StepViews(Mapping[str, StepView]):
    def __init__(self, steps: Mapping[str, StepState]) -> None:
        self._steps = steps

    def __getitem__(self, key: str) -> StepView:
        step = self._steps[key]
        options = step.template.options
        meta = decode(options.meta.data) if options.meta else {}
        state = _STATES.get(step.phase) or (step.record.status if step.record else "pending")
        return StepView(key, state, meta, options.priority or 0, options.estimate)

    def __iter__(self) -> Iterator[str]:
        return iter(self._steps)

    def __len__(self) -> int:
        return len(self._steps)


_STATES: dict[Phase, StepStatus] = {
    Phase.PENDING: "pending",
    Phase.BACKOFF: "pending",
    Phase.READY: "ready",
    Phase.SENT: "running",
}


class PolicyAdapter:
    """Makes a `ReadyQueue` of a user's policy.

    Its first fault is kept in `fault`, and it is not asked again.
    """

    allows_batches = False
    allows_lookahead = False

    def __init__(self, policy: Policy) -> None:
        self.steps: dict[str, StepState] = {}
        self.ready: dict[str, StepState] = {}
        self.started: dict[str, StepState] = {}  # those on a slot, or waiting for a retry
        self.fault: Failure | None = None
        self._policy = policy
        self._view = RunView(self)
        self._is_reset = False
        self._can_start: CanStart = lambda requirements: True
        self._ready_counts: Counter[Requirements] = Counter()  # of the ready steps
        self._chosen = (
            RankedQueue()
        )  # those that the policy has picked, and the helpers, which it never sees

    def created(self, steps: Sequence[StepState]) -> None:
        self.steps.update((step.key, step) for step in steps if not _is_bookkeeping(step))
        self.started.update((step.key, step) for step in steps if step.phase is Phase.SENT)
        if not self._is_reset:
            self._is_reset = True
            self._ask("reset")

    def deferred(self, step: StepState) -> None:
        self.started[step.key] = step

    def add(self, step: StepState) -> None:
        self.started.pop(step.key, None)
        if step.key in self.steps:
            self.ready[step.key] = step
            self._ready_counts[step.requirements] += 1
            self._ask("on_ready", step.key)
        else:
            self._chosen.add(step)

    def best(self, can_start: CanStart) -> StepState | None:
        self._can_start = can_start
        while (step := self._chosen.best(can_start)) is None and (key := self._choice()):
            self._chosen.add(self.ready[key])
            self._remove_ready(key)
        return step

    def held_back(self) -> Container[Requirements]:
        return ()  # there is no telling without asking it

    def take(self, step: StepState) -> None:
        self._chosen.take(step)
        step.phase, self.started[step.key] = Phase.SENT, step
        if step.key in self.steps:
            self._ask("on_started", step.key)

    def ended(self, step: StepState) -> None:
        self._remove_ready(step.key)
        self.started.pop(step.key, None)
        if step.key in self.steps:
            self._ask("on_finished", step.key)

    def __iter__(self) -> Iterator[StepState]:
        return iter([*self.ready.values(), *self._chosen])

    def blocked_requirements(self) -> set[Requirements]:
        return {
            requirements for requirements in self._ready_counts if not self._can_start(requirements)
        }

    def _choice(self) -> str | None:
        if len(closed := self.blocked_requirements()) == len(self._ready_counts):
            return None
        key = self._ask("next_step")
        if isinstance(key, str) and key in self.ready:
            return key
        if key is not None:
            self._record_fault(
                f"next_step returned {reprlib.repr(key)}, which is not a ready step's id"
            )
        elif not (closed or self.started or any(self._chosen)):
            self._record_fault("next_step returned None with steps ready and none running")
        # The run halts for the fault, and its teardown needs no policy.
        teardown = (key for key, step in self.ready.items() if step.template.options.always)
        return next(teardown, None) if self.fault else None

    def _remove_ready(self, key: str) -> None:
        if step := self.ready.pop(key, None):
            self._ready_counts[requirements := step.requirements] -= 1
            if not self._ready_counts[requirements]:
                del self._ready_counts[requirements]

    def _ask(self, method: str, *args: str) -> object:
        if self.fault:
            return None
        try:
            return deadline.call_within(
                TIME_LIMIT_SECONDS, lambda: getattr(self._policy, method)(*args, self._view)
            )
        except deadline.Stalled as stalled:
            self._record_fault(
                f"{method} did not return within {TIME_LIMIT_SECONDS:g}s", stalled.stack
            )
        except deadline.Raised as fault:
            cause = f"{method} raised {raised.summary(fault.error)}"
            self._record_fault(cause, raised.frames(fault.error))
        return None

    def _record_fault(self, cause: str, stack: Sequence[traceback.FrameSummary] = ()) -> None:
        if self.fault is None:
            message = f"the scheduling policy {type(self._policy).__name__} is at fault: {cause}"
            where = traceback.format_list([f for f in stack if f.filename not in _OUR_FILES])
            self.fault = Failure(None, "PolicyError", _storable(message), _storable("".join(where)))


def _storable(text: str) -> str:
    return text[: limits.ERROR_CHARACTERS].encode(errors="backslashreplace").decode()


def _is_bookkeeping(step: StepState) -> bool:
    return step.template.is_helper or isinstance(step.template.node.work.action, Gather)

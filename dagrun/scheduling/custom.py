"""Users' own policies: the protocol, the view that they read, and how they are consulted."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from dagrun.model.graph import Gather
from dagrun.model.records import StepStatus
from dagrun.scheduling.layout import Phase, Step
from dagrun.scheduling.policies import IsOpen, Ranked
from dagrun.values import decode


@runtime_checkable
class Policy(Protocol):
    """Decides which ready step of one run starts next."""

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
    id: str
    state: StepStatus
    meta: Mapping[str, Any]
    priority: int
    estimate: float | None


class RunView:
    """A run as a policy sees it. A map's instances appear when its items are known."""

    def __init__(self, chooser: Chooser) -> None:
        self._chooser = chooser

    @property
    def steps(self) -> Mapping[str, StepView]:
        return _StepViews(self._chooser.steps)

    @property
    def ready(self) -> tuple[str, ...]:
        """The steps that could start now, oldest first. None waits for a pool or a worker."""
        is_open = self._chooser.is_open
        return tuple(key for key, step in self._chooser.ready.items() if is_open(step.shape.lane))

    @property
    def running(self) -> tuple[str, ...]:
        return tuple(self._chooser.running)


class _StepViews(Mapping[str, StepView]):
    def __init__(self, steps: Mapping[str, Step]) -> None:
        self._steps = steps

    def __getitem__(self, key: str) -> StepView:
        step = self._steps[key]
        options = step.shape.options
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


class Chooser:
    """Consults a policy. Its first fault is kept in `fault`, and it is not asked again."""

    allows_batches = False
    sees_ahead = False

    def __init__(self, policy: Policy) -> None:
        self.steps: dict[str, Step] = {}
        self.ready: dict[str, Step] = {}
        self.running: dict[str, None] = {}
        self.is_open: IsOpen = lambda lane: True
        self.fault: str | None = None
        self.is_holding_back = False  # it last declined to start a step that could have started
        self._policy = policy
        self._view = RunView(self)
        self._is_reset = False
        self._chosen = Ranked()  # with the bookkeeping steps, which a policy never sees

    def created(self, steps: Sequence[Step]) -> None:
        self.steps.update((step.key, step) for step in steps if not _is_bookkeeping(step))
        self.running.update((s.key, None) for s in steps if s.phase is Phase.SENT)
        if not self._is_reset:
            self._is_reset = True
            self._ask("reset")

    def add(self, step: Step) -> None:
        self.running.pop(step.key, None)
        if step.key in self.steps:
            self.ready[step.key] = step
            self._ask("on_ready", step.key)
        else:
            self._chosen.add(step)

    def best(self, is_open: IsOpen) -> Step | None:
        self.is_open, self.is_holding_back = is_open, False
        while (step := self._chosen.best(is_open)) is None:
            if not any(is_open(waiting.shape.lane) for waiting in self.ready.values()):
                return None
            key = next(iter(self.ready)) if self.fault else self._ask("next_step")
            if isinstance(key, str) and key in self.ready:
                self._chosen.add(self.ready.pop(key))
            elif key is not None:
                self.fault = f"next_step returned {key!r}, which is not the id of a ready step"
            else:
                self.is_holding_back = True
                return None
        return step

    def take(self, step: Step) -> None:
        self._chosen.take(step)
        step.phase = Phase.SENT
        if step.key in self.steps:
            self.running[step.key] = None
            self._ask("on_started", step.key)

    def ended(self, step: Step) -> None:
        self.ready.pop(step.key, None)
        self.running.pop(step.key, None)
        if step.key in self.steps:
            self._ask("on_finished", step.key)

    def __iter__(self) -> Iterator[Step]:
        return iter([*self.ready.values(), *self._chosen])

    def _ask(self, method: str, *args: str) -> object:
        if self.fault:
            return None
        try:
            return getattr(self._policy, method)(*args, self._view)
        except Exception as error:
            self.fault = f"{method} raised {type(error).__name__}: {error}"
            return None


def _is_bookkeeping(step: Step) -> bool:
    return step.shape.is_helper or isinstance(step.shape.node.work.action, Gather)

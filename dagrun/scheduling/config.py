"""The settings of one run's state machine."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from dagrun.model.batches import ExecutionInfo
from dagrun.model.runs import RunSpec
from dagrun.scheduling.custom import Policy

DEFAULT_POLICY = "critical-path"


@dataclass(frozen=True, kw_only=True)
class MachineConfig:
    """A run's `RunSpec` as its machine needs it: the policy is made, and the timeout is a time."""

    run_id: str
    policy: str | Policy = DEFAULT_POLICY
    max_concurrent: int | None = None
    deadline: float | None = None
    keep_all: bool = False
    shares_slots: bool = True  # False gives each step a slot, whatever its `concurrency`
    execution: ExecutionInfo = field(default_factory=ExecutionInfo)
    history: Mapping[str, float] = field(default_factory=dict)  # seconds by node id
    # The most steps that a halted run ends for one event. It asks for a `Tick` to go on.
    halt_slice: float = math.inf

    @classmethod
    def from_spec(
        cls,
        run_id: str,
        spec: RunSpec,
        *,
        policy: str | Policy,
        began_at: float,
        history: Mapping[str, float],
    ) -> MachineConfig:
        return cls(
            run_id=run_id,
            policy=policy,
            max_concurrent=spec.max_concurrent,
            deadline=spec.timeout and began_at + spec.timeout,
            keep_all=spec.keep_all,
            execution=spec.execution,
            history=history,
        )

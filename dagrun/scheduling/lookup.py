"""Users' scheduling policies, by name."""

from __future__ import annotations

import inspect
from collections.abc import Iterable
from types import ModuleType
from typing import cast

from dagrun import raised
from dagrun.errors import DagrunError, did_you_mean
from dagrun.scheduling.custom import TIME_LIMIT_SECONDS, Policy
from dagrun.scheduling.deadline import Raised, Stalled, call_within
from dagrun.scheduling.policies import BUILT_IN
from dagrun.values.classes import name_of


class PolicyError(DagrunError):
    """A policy is not known here, or cannot be made."""


class PolicyRegistry:
    """A class goes by its bare name and by `module.Class`. Each run gets an instance of its own."""

    def __init__(self, modules: Iterable[ModuleType] = ()) -> None:
        self.instances: dict[str, Policy] = {}  # by generation, from a submitter in this process
        self.classes: dict[str, type[Policy]] = {}
        for module in modules:
            for found in vars(module).values():
                if inspect.isclass(found) and found is not Policy and issubclass(found, Policy):
                    self.classes[found.__name__] = self.classes[name_of(found)] = found

    def make(self, name: str, generation: str = "") -> str | Policy:
        if generation in self.instances:
            return self.instances[generation]
        if name in BUILT_IN:
            return name
        if (name := name.replace(":", ".")) not in self.classes:
            hint = did_you_mean(name, [*BUILT_IN, *self.classes])
            fix = "Start the coordinator with -I and the module that holds its class."
            raise PolicyError(f"the coordinator does not know the policy {name!r}.{hint} {fix}")
        try:
            return cast(Policy, call_within(TIME_LIMIT_SECONDS, self.classes[name]))
        except Raised as fault:
            cause = raised.summary(fault.error)
        except Stalled:
            cause = f"__init__ did not return within {TIME_LIMIT_SECONDS:g}s"
        raise PolicyError(f"the policy {name!r} cannot be made: {cause}")

"""Pools: named limits that hold across runs."""

from __future__ import annotations

import math
from collections.abc import Mapping

from msgspec import Struct

from dagrun.model.datatypes import coerce
from dagrun.model.option_types import LABEL, whole_number
from dagrun.model.options import OptionError


class Pool(Struct, frozen=True):
    """A limit on steps at once, on starts per second, or on both."""

    name: str
    size: int | None = None
    rate: float | None = None

    def within(self, other: Pool) -> Pool:
        """Where two pipelines disagree about a pool, the stricter limits hold."""
        size = min(filter(None, (self.size, other.size)), default=None)
        return Pool(self.name, size, min(filter(None, (self.rate, other.rate)), default=None))


def parse_pools(given: Mapping[str, object]) -> tuple[Pool, ...]:
    """Check pools, each given as its size or as a mapping with `size`, `rate` or both."""
    pools = []
    for name, limits in given.items():
        try:
            pools.append(_pool(LABEL.parse(name), limits))
        except ValueError as error:
            raise OptionError(name, f"bad pool {name!r}: {error}") from None
    return tuple(pools)


def _pool(name: str, given: object) -> Pool:
    limits = given if isinstance(given, Mapping) else {"size": given}
    for key in limits:
        if key not in ("size", "rate"):
            raise ValueError(f"unknown key {key!r}. A pool has a size, a rate or both.")
    size, rate = limits.get("size"), limits.get("rate")
    if size is None and rate is None:
        raise ValueError("give it a size, a rate per second, or both.")
    return Pool(
        name, None if size is None else whole_number(size, 1), None if rate is None else _rate(rate)
    )


def _rate(value: object) -> float:
    rate: float = coerce(value, "float")
    if not 0 < rate < math.inf:
        raise ValueError("a rate is a number of starts per second, above zero.")
    return rate

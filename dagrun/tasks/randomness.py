"""Pickle a random generator so that each slot has what an import would give it.

One with a seed is copied. One that took its seed from the system takes another in each slot.
"""

from __future__ import annotations

import pkgutil
import random
import re
import sys
from typing import Any

from dagrun.tasks import scripts
from dagrun.tasks.warning import warn

# NumPy takes 128 bits from the system.
_LEAST_SYSTEM_ENTROPY = 2**80
_SHARED = ("random:_inst", "numpy.random.mtrand:_rand")  # behind `random()` and `rand()`
_SEEDING = re.compile(r"(?:\bRandom|\.seed|\.setstate)\(\s*(None\b|.)")


def reduce(value: Any) -> tuple[Any, ...] | None:
    """How to pickle a generator that must not be copied. None for any other value."""
    if type(value).__name__ == "RandomState" or type(value) is random.Random:
        for path in _SHARED:
            if path.partition(":")[0] in sys.modules and pkgutil.resolve_name(path) is value:
                return pkgutil.resolve_name, (path,)
    if type(value) is random.Random:
        return None if _has_seed(value) else (random.Random, ())
    if numpy := sys.modules.get("numpy.random"):
        bits = value._bit_generator if type(value) is numpy.RandomState else value
        if issubclass(type(bits), numpy.BitGenerator) and _is_from_system(bits.seed_seq):
            return type(value), ()
    return None


def _is_from_system(seeds: object) -> bool:
    """A seed as large as the system's may still be one that the user has written down."""
    entropy = getattr(seeds, "entropy", None)
    if not isinstance(entropy, int) or entropy < _LEAST_SYSTEM_ENTROPY:
        return False
    written = " ".join([scripts.source_text(), *sys.argv]).replace("_", "").lower()
    is_named = any(value is entropy for value in vars(sys.modules["__main__"]).values())
    return not (is_named or str(entropy) in written or f"{entropy:x}" in written)


def _has_seed(generator: random.Random) -> bool:
    """It keeps no record of that, so the script's text has to tell."""
    lines = scripts.source_text().splitlines()
    names = [name for name, value in vars(sys.modules["__main__"]).items() if value is generator]
    its_lines = [line for line in lines if re.split(r"\W", line.strip())[0] in names]
    for text in ("\n".join(its_lines), "\n".join(lines)):
        seeds = {first not in (")", "None") for first in _SEEDING.findall(text)}
        if len(seeds) == 1:
            return seeds.pop()
    warn(
        f"each slot gets a copy of {names[0] if names else 'a random.Random'}, and draws the same "
        "numbers from it. If they should differ, make the generator inside the task."
    )
    return True

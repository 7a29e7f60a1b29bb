"""Keep `${env.N}` values and the cluster's passwords out of errors and logs."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import groupby
from urllib.parse import quote

from dagrun.execution import environment
from dagrun.model.actions import expressions_of
from dagrun.model.expressions import Apply, Const, walk
from dagrun.model.graph import Work
from dagrun.values import decode

MASK = "***"
# Masking "1" or "on" everywhere would hide nothing, and make the text unreadable.
_SHORTEST_SECRET = 4
_LONG_SECRET = 16
_FRAGMENT = 8


def scrub(text: str, work: Work, passwords: Iterable[str] = ()) -> str:
    return mask(text, {*passwords, *_values_of(_environment_read_by(work))})


class SlotSecrets:
    """Those of all the steps that have shared a slot, since one may log what another was given."""

    def __init__(self, passwords: Iterable[str]) -> None:
        self._passwords = tuple(passwords)
        self._names = frozenset[str]()  # not the values, which an import may yet set

    def add(self, works: Iterable[Work]) -> None:
        distinct = (work for work, _ in groupby(works))  # a map's steps come together
        self._names |= {name for work in distinct for name in _environment_read_by(work)}

    def mask(self, text: str) -> str:
        return mask(text, {*self._passwords, *_values_of(self._names)})


def mask(text: str, secrets: Iterable[str]) -> str:
    pattern = _pattern(frozenset(secrets))
    return pattern.sub(MASK, text) if pattern else text


@lru_cache(maxsize=64)
def _pattern(secrets: frozenset[str]) -> re.Pattern[str] | None:
    forms = {form for secret in secrets for form in _forms(secret) if len(form) >= _SHORTEST_SECRET}
    longest_first = sorted(forms, key=len, reverse=True)
    return re.compile("|".join(map(re.escape, longest_first))) if forms else None


def _forms(secret: str) -> Iterator[str]:
    """A secret as it is, and as messages tend to quote it."""
    yield from (secret, repr(secret)[1:-1], json.dumps(secret)[1:-1], *secret.splitlines())
    yield quote(secret, safe="", errors="replace")
    if len(secret) >= _LONG_SECRET:  # what is left of it when a message shortens it
        for length in range(_FRAGMENT, min(len(secret), 64)):
            yield from (secret[:length], secret[-length:])


def _values_of(names: Iterable[str]) -> Iterator[str]:
    return (environment.get(name) or "" for name in names)


def _environment_read_by(work: Work) -> Iterator[str]:
    for expr in expressions_of(work):
        for part in walk(expr):
            match part:
                case Apply("env", (Const() as name,)):
                    yield str(decode(name.data))

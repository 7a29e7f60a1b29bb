"""Keep `${env.N}` values and the cluster's passwords out of errors and logs."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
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
    read = (environment.get(name) or "" for name in _environment_read_by(work))
    return mask(text, {*passwords, *read})


def mask(text: str, secrets: Iterable[str]) -> str:
    forms = {form for secret in secrets for form in _forms(secret) if len(form) >= _SHORTEST_SECRET}
    if not forms:
        return text
    return re.sub("|".join(map(re.escape, sorted(forms, key=len, reverse=True))), MASK, text)


def _forms(secret: str) -> Iterator[str]:
    """A secret as it is, and as messages tend to quote it."""
    yield from (secret, repr(secret)[1:-1], json.dumps(secret)[1:-1], *secret.splitlines())
    yield quote(secret, safe="", errors="replace")
    if len(secret) >= _LONG_SECRET:  # what is left of it when a message shortens it
        for length in range(_FRAGMENT, min(len(secret), 64)):
            yield from (secret[:length], secret[-length:])


def _environment_read_by(work: Work) -> Iterator[str]:
    for expr in expressions_of(work):
        for part in walk(expr):
            match part:
                case Apply("env", (Const() as name,)):
                    yield str(decode(name.data))

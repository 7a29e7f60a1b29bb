"""The tasks that a pipeline may name."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping

from dagrun.errors import did_you_mean
from dagrun.model.options import NO_OPTIONS, Options


class Catalog:
    """Task names, each with its signature and its own options where those are known.

    `clashes` has the names that several functions claim, each with what to say of it.
    `has_announced` is whether some names are those that workers announced as they started.
    """

    def __init__(
        self,
        signatures: Mapping[str, inspect.Signature | None],
        options: Mapping[str, Options] | None = None,
        clashes: Mapping[str, str] | None = None,
        *,
        has_announced: bool = False,
    ) -> None:
        self._has_announced = has_announced
        self._clashes = clashes or {}
        self._signatures = signatures
        self._options = options or {}
        self._by_bare_name: dict[str, list[str]] = {}
        for name in signatures:
            self._by_bare_name.setdefault(name.rpartition(".")[2], []).append(name)

    def names(self) -> set[str]:
        """Every name that `resolve` accepts."""
        bare = (name for name, full in self._by_bare_name.items() if len(full) == 1)
        return {*self._signatures, *bare}

    def resolve(self, name: str) -> str:
        """Return a task's full name. A `LookupError` says what is wrong, and what to do."""
        candidates = self._candidates(name)
        if len(candidates) == 1:
            if clash := self._clashes.get(candidates[0]):
                raise LookupError(f"ambiguous task {name!r}. {clash}")
            return candidates[0]
        if candidates:
            choices = " or ".join(map(repr, sorted(candidates)))
            raise LookupError(f"ambiguous task {name!r}. Write {choices}.")
        hint = did_you_mean(name, self.names()) or (
            " Mark its function with @task, and name its module with -I or under `include`."
        )
        if self._has_announced:
            hint += " If it has been added to a module of `dagrun up` or of a worker, restart that."
        raise LookupError(f"unknown task {name!r}.{hint}")

    def options(self, name: str) -> Options:
        """The options on a task's decorator. The name may be a bare one, or a wrong one."""
        return self._options.get(next(iter(self._candidates(name)), name), NO_OPTIONS)

    def signature(self, name: str) -> inspect.Signature | None:
        return self._signatures[name]

    def _candidates(self, name: str) -> list[str]:
        return [name] if name in self._signatures else self._by_bare_name.get(name, [])


def why_call_fails(
    signature: inspect.Signature, positional: int, keywords: Iterable[str]
) -> str | None:
    """Say why a call with these arguments would fail, or return None if it would not."""
    given = dict.fromkeys(keywords)
    try:
        signature.bind_partial(*range(positional), **given)  # a typo first, then what it lacks
        signature.bind(*range(positional), **given)
    except TypeError as error:
        typos = (did_you_mean(k, signature.parameters) for k in given.keys() - signature.parameters)
        takes = ", ".join(signature.parameters) or "no arguments"
        return f"{error}.{next(typos, '') or f' It takes {takes}.'}"
    return None

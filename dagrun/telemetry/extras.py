"""Turn a failed import into advice on what to install."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from dagrun.errors import UsageError


@contextmanager
def needs_extra(extra: str, feature: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise UsageError(
            f"{feature} needs the `{extra}` extra, and {error.name} is not installed. "
            f"In dagrun's source folder, run: pip install '.[{extra}]'"
        ) from None

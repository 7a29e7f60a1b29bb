"""The version that stored data and messages carry."""

from __future__ import annotations

from dagrun.errors import FormatError
from dagrun.model.records import FORMAT_VERSION


def check_format(found: bytes | int | None, what: str) -> None:
    if found is not None and int(found) > FORMAT_VERSION:
        raise FormatError(
            f"{what} is in format {int(found)}, and this dagrun reads up to format "
            f"{FORMAT_VERSION}. Upgrade dagrun here."
        )

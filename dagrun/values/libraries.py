"""Optional libraries. None of them is imported until a stored value needs it."""

from __future__ import annotations

import importlib
from typing import Any, Literal, TypeAlias

from dagrun.errors import EncodingError

# Stored data never names a module: only these are imported to read it.
Module: TypeAlias = Literal[
    "dateutil.relativedelta",
    "dateutil.tz",
    "numpy",
    "pandas",
    "pandas._libs.sparse",
    "pandas.core.arrays.arrow.extension_types",
    "pendulum",
    "polars",
    "pyarrow",
    "pydantic_core",
    "pytz",
]

NEWER = "this value was stored by a newer dagrun. Upgrade to read it."


def require(module: Module) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise EncodingError(f"reading this value needs {library}. Install it here.") from None


def library_of(value: object) -> str:
    """The top package of a value's own class. A user's subclass is not its base's library's."""
    return type(value).__module__.partition(".")[0]

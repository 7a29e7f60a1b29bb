"""The built-in and standard functions that any worker runs as steps.

Whoever can submit may call these with any values. So none may run code, import, reach an
attribute or touch a file: not `eval`, `open`, `getattr` or `str.format`.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from typing import Any

_BY_OWNER = {
    "builtins:": """
        abs all any ascii bin bool bytes chr complex dict divmod float format frozenset hex int len
        list max min oct ord pow print range repr round set sorted str sum tuple""",
    "builtins:str.": """
        capitalize casefold count encode endswith join lower lstrip removeprefix removesuffix
        replace rsplit rstrip split splitlines startswith strip title upper""",
    "builtins:bytes.": "decode hex",
    "builtins:dict.": "get",
    "_operator:": """
        abs add and_ concat contains eq floordiv ge getitem gt le lt mod mul ne neg not_ or_ pow
        sub truediv truth xor""",
    "math:": """
        acos asin atan atan2 ceil comb cos degrees dist exp fabs factorial floor fsum gcd hypot
        isclose isfinite isinf isnan isqrt lcm log log10 log2 perm pow prod radians sin sqrt tan
        trunc""",
    "statistics:": """
        correlation covariance fmean geometric_mean harmonic_mean mean median median_high
        median_low mode multimode pstdev pvariance quantiles stdev variance""",
    "heapq:": "nlargest nsmallest",
    "collections:": "Counter",
    "decimal:": "Decimal",
    "json:": "dumps loads",
    "base64:": "b64decode b64encode",
    "time:": "sleep",
}
_PATHS = {
    f"{owner}{name}".replace(":", "."): f"{owner}{name}"
    for owner, names in _BY_OWNER.items()
    for name in names.split()
}


def find(name: str) -> Callable[..., Any] | None:
    return pkgutil.resolve_name(_PATHS[name]) if name in _PATHS else None


def name_of(function: Callable[..., Any]) -> str | None:
    """The name under which `find` gives this very function."""
    module = getattr(function, "__module__", None) or "builtins"
    name = f"{module}.{getattr(function, '__qualname__', '')}"
    return name if find(name) is function else None

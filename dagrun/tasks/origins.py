"""Tell the user's own files, which may be edited at any time, from those that were installed."""

from __future__ import annotations

import os
from functools import cache

# Each environment that is on the path has one, so the name says more than this one's settings do.
_PACKAGE_FOLDERS = frozenset({"site-packages", "dist-packages"})
_STANDARD_LIBRARY = os.path.dirname(os.path.realpath(os.__file__)) + os.sep
_DAGRUN = os.path.dirname(os.path.dirname(os.path.realpath(__file__))) + os.sep


@cache
def is_users_file(path: str | os.PathLike[str]) -> bool:
    """Whether a file is outside the standard library, site-packages and dagrun itself.

    An editable install is the user's. So is code with a made-up file name, such as a notebook's
    cell or `<stdin>`, but not a frozen module.
    """
    name = os.fspath(path)
    if name.startswith("<"):
        return not name.startswith("<frozen ")
    real = os.path.realpath(name)
    is_installed = not _PACKAGE_FOLDERS.isdisjoint(real.split(os.sep))
    return not (is_installed or real.startswith((_STANDARD_LIBRARY, _DAGRUN)))

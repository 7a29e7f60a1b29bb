"""A warning that points at the user's line."""

from __future__ import annotations

import sys
import traceback
import warnings

from dagrun.tasks.origins import is_users_file


def warn(message: str) -> None:
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe())]
    level = next((n for n, file in enumerate(files, 1) if is_users_file(file)), 2)
    warnings.warn(message, stacklevel=level)

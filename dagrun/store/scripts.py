"""The Lua scripts in `lua/`. Each is one atomic transition, and is safe to repeat."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

_FOLDER = Path(__file__).parent / "lua"


def script(name: str, keys: Sequence[str], *args: Any) -> list[Any]:
    """Make the command that runs a script. An argument that is a list goes with its length.

    The text is sent each time: it is short, and a restarted Redis has no cached script to lose.
    """
    command = ["EVAL", _source(name), len(keys), *keys]
    for arg in args:
        if type(arg) is list:
            command.append(len(arg))
            command += arg
        else:
            command.append(arg)
    return command


@cache
def _source(name: str) -> bytes:
    flags, *body = (_FOLDER / f"{name}.lua").read_text().splitlines()
    lines = (line.strip() for line in [*(_FOLDER / "prelude.lua").read_text().splitlines(), *body])
    return "\n".join([flags, *(ln for ln in lines if ln and not ln.startswith("--"))]).encode()

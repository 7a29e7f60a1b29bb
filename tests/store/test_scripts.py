"""The header of each Lua script names the keys and arguments that it takes, in their order."""

import re
from pathlib import Path

import pytest

import dagrun.store

SCRIPTS = [
    path
    for path in sorted(Path(dagrun.store.__file__).with_name("lua").iterdir())
    if path.stem != "prelude"
]
TAKING = re.compile(r"^local ([\w, ]+) =\s+(.*\b(?:key|arg|list)\(\).*)|^require_leader", re.M)


def documented(text, heading):
    section = re.search(rf"^-- {heading}\n((?:--   .*\n)+)", text, re.MULTILINE)[1]
    return re.findall(r"^--   (\w+)", section, re.MULTILINE)


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.stem)
def test_the_header_matches_the_script(path):
    text, keys, arguments = path.read_text(), [], []
    for names, calls in TAKING.findall(text.replace("= run_keys()\n", "= key()\n")):
        names, calls = names or "leader, term", calls or "key(), arg()"
        for name, call in zip(names.split(", "), calls.split(", "), strict=True):
            if "key" in call:
                keys.append(name)
            elif call != "{}":
                arguments.append(name)
    assert (documented(text, "Keys"), documented(text, "Arguments")) == (keys, arguments)

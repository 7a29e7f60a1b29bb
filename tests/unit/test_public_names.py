"""What an editor shows for the public names, and that the package's own names are distinct."""

import ast
import inspect
from collections import Counter
from functools import cached_property
from pathlib import Path

import pytest

import dagrun


@pytest.mark.parametrize("name", dagrun.__all__)
def test_a_public_name_and_its_members_have_docstrings(name):
    public = getattr(dagrun, name)
    classes = [c for c in getattr(public, "__mro__", ()) if c.__module__.startswith("dagrun.")]
    members = {
        member
        for cls in classes
        for member, value in vars(cls).items()
        if inspect.isfunction(value) or isinstance(value, property | cached_property)
    }
    assert public.__doc__
    assert [m for m in members if m[0] != "_" and not inspect.getdoc(getattr(public, m))] == []


def test_no_two_types_share_a_name():
    names = Counter()
    for file in Path(dagrun.__file__).parent.rglob("*.py"):
        for node in ast.parse(file.read_text()).body:
            match node:
                case ast.ClassDef(name) | ast.AnnAssign(ast.Name(name), ast.Name("TypeAlias")):
                    names[name.lstrip("_")] += 1
    assert [name for name, count in names.items() if count > 1] == []

"""The table of options is the only list of them."""

import re
from pathlib import Path

import pytest

import dagrun
from dagrun.authoring.settings import TaskOptions
from dagrun.model.options import OPTIONS, OptionKeywords, Options

MANUAL = Path(__file__).parents[3] / "docs/reference/pipeline-files.md"


def test_type_checkers_know_every_option():
    assert list(OptionKeywords.__annotations__) == list(OPTIONS) == list(Options.__struct_fields__)


def test_the_help_of_task_lists_every_keyword():
    listed = re.findall(r"^    (\w+)  +\S", dagrun.task.__doc__, re.MULTILINE)
    assert set(listed) == TaskOptions.__optional_keys__


@pytest.mark.parametrize("name", OPTIONS)
def test_the_manual_has_a_row_for_each_option(name):
    assert re.search(rf"^\| [^|]*`{name}`", MANUAL.read_text(), re.MULTILINE)

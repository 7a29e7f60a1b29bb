"""Which files are the user's own."""

import json
import os

import msgspec

import dagrun
from dagrun.tasks.origins import is_users_file


def test_installed_files_are_not_the_users():
    files = [json.__file__, msgspec.__file__, dagrun.__file__, os.path.join.__code__.co_filename]
    assert not any(map(is_users_file, files))


def test_all_other_code_is_the_users(tmp_path):
    assert all(map(is_users_file, [__file__, tmp_path / "json.py", "<stdin>"]))

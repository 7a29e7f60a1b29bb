"""An output that release 1.0.0 memoized is reused, unless its key could stand for other work."""

import json
import sys
from pathlib import Path

import pytest

from dagrun.values import encode
from tests.formats.memoized import AT_FAULT, SOUND

KEYS = json.loads(Path(__file__).with_name("memo-keys-1.json").read_text())


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the keys hold 3.11's bytecode")
@pytest.mark.parametrize("name", SOUND | AT_FAULT)
def test_an_old_key_counts_where_it_was_sound(name, deploy, monkeypatch):
    site = deploy()
    site.client._store.memo.put(KEYS[name], encode("old"), 600)
    for variable, value in site.env.items():
        monkeypatch.setenv(variable, value)
    assert ((SOUND | AT_FAULT)[name].run(inline=True).output == "old") == (name in SOUND)

"""What a real terminal is sent."""

import os
import pty
import re
from contextlib import suppress

import pytest

from tests.support.gates import write_pipeline

COLOUR = re.compile(r"\x1b\[(\d+;)*[39][0-7](;\d+)*m")


@pytest.mark.parametrize("no_color", ["", "1"])
def test_progress_redraws_and_obeys_no_color(site, no_color):
    name = f"shown{no_color}"
    text = f"steps: {{one: {{value: 1}}, two: {{task: gate, with: [{name}], needs: [one]}}}}"
    file = write_pipeline(site.folder, text, name)
    screen, terminal = pty.openpty()
    env = {"NO_COLOR": no_color, "TERM": "xterm", "COLUMNS": "100"}
    command = site.start("submit", file, env=env, stdout=terminal, stderr=terminal)
    os.close(terminal)
    seen = b""
    with suppress(OSError):  # how Linux says that the other end is closed
        while data := os.read(screen, 4096):
            seen += data
            if re.search(rb"1/2 steps.*s  .*two", seen, re.DOTALL):
                (site.folder / f"{name}.open").touch()
    os.close(screen)

    assert command.wait() == 0
    assert b"\x1b[2K" in seen
    assert bool(COLOUR.search(seen.decode())) == (not no_color)

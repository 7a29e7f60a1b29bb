"""Drive headless Chromium through its DevTools pipe."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from itertools import count

NAMES = ("chromium", "chromium-browser", "google-chrome")
FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--remote-debugging-pipe",
    "--window-size=1280,900",
)
# Chromium reads commands from descriptor 3, and answers on 4.
LAUNCHER = """import os, sys
os.dup2(0, 3); os.dup2(1, 4); os.dup2(2, 1)
os.execv(sys.argv[1], sys.argv[1:])"""


def find_chromium():
    return next(filter(None, map(shutil.which, NAMES)), None)


@contextmanager
def open_browser(folder):
    flags = [*FLAGS, f"--user-data-dir={folder / 'profile'}"]
    if os.geteuid() == 0:
        flags.append("--no-sandbox")
    with subprocess.Popen(
        [sys.executable, "-c", LAUNCHER, find_chromium(), *flags],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as process:
        try:
            yield Browser(process, folder)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


class Browser:
    """One tab. `problems` collects its script errors, and whatever its policy blocked."""

    def __init__(self, process, folder):
        self.problems = []
        self._process, self._folder = process, folder
        self._ids, self._unread, self._loaded, self._session = count(1), b"", False, {}
        target = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Log"):
            self.send(f"{domain}.enable")

    def open(self, text, suffix=".html"):
        path = self._folder / f"{next(self._ids)}{suffix}"
        path.write_text(text, encoding="utf-8")
        self.problems.clear()
        self.send("Page.navigate", url=path.as_uri())
        self._loaded = self.evaluate("document.readyState") == "complete"
        while not self._loaded:
            self._receive()

    def evaluate(self, expression):
        answer = self.send("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def texts(self, selector):
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.evaluate(f"{found}.map(e => e.textContent)")

    def click(self, selector, containing=""):
        """Click with the mouse on the first match that has this text."""
        place = self.evaluate(f"""{{
            const found = [...document.querySelectorAll({json.dumps(selector)})]
                .find(e => e.textContent.includes({json.dumps(containing)}));
            found.scrollIntoView({{block: "center"}});
            const box = found.getBoundingClientRect();
            ({{x: box.x + box.width / 2, y: box.y + box.height / 2}})
        }}""")
        for kind in ("mousePressed", "mouseReleased"):
            self.send("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **place)

    def fill(self, selector, text):
        self.evaluate(
            f"{{ const e = document.querySelector({selector!r}); e.focus(); e.select() }}"
        )
        self.send("Input.insertText", text=text)

    def prefer(self, scheme):
        feature = {"name": "prefers-color-scheme", "value": scheme}
        self.send("Emulation.setEmulatedMedia", features=[feature])

    def send(self, method, **params):
        request = {"id": next(self._ids), "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._receive()).get("id") != request["id"]:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            chunk = self._process.stdout.read1()
            assert chunk, "Chromium ended"
            self._unread += chunk
        text, _, self._unread = self._unread.partition(b"\0")
        message = json.loads(text)
        if message.get("method") == "Page.loadEventFired":
            self._loaded = True
        if message.get("method") in ("Runtime.exceptionThrown", "Log.entryAdded"):
            self.problems.append(message["params"])
        return message

"""compose.yaml's services as local processes, each with the file's own command and variables.

Only what containers would provide is changed: every address becomes loopback, and every port a
free one.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

from dagrun.local.server import find_server
from tests.support.deployment import ROOT, Deployment
from tests.support.processes import free_port
from tests.support.waiting import wait_until

FILE = ROOT / "compose.yaml"
VARIABLES = {"REDIS_PASSWORD": "a1redis2secret3", "FLOWER_PASSWORD": "b4flower5secret6"}


def image_instructions():
    """The Dockerfile's stages, each as (instruction, the rest of its line) pairs."""
    text = (ROOT / "docker" / "Dockerfile").read_text().replace("\\\n", " ")
    stages = re.split(r"^FROM .*$", text, flags=re.MULTILINE)[1:]
    return [re.findall(r"^([A-Z]+) (.*)$", stage, re.MULTILINE) for stage in stages]


def copied_by(stage):
    copies = (shlex.split(rest) for word, rest in stage if word == "COPY" and "--from" not in rest)
    return [source for copy in copies for source in copy[:-1]]


class Compose(Deployment):
    def __init__(self, folder):
        self.ports = {port: free_port() for port in (6379, 9464, 5555)}
        text = re.sub(r"\$\{(\w+):([?-])([^}]*)\}", _interpolate, FILE.read_text())
        text = text.replace("0.0.0.0", "127.0.0.1").replace("@redis:", "@127.0.0.1:")
        text = re.sub(r"\b(6379|9464|5555)\b", lambda port: str(self.ports[int(port[0])]), text)
        self.services = yaml.safe_load(text)["services"]
        image = image_instructions()[-1]
        self._entrypoint = yaml.safe_load(dict(image)["ENTRYPOINT"])[2:]  # after `tini --`
        for source in copied_by(image):
            shutil.copytree(ROOT / source, folder / source)
        super().__init__(folder, self.services["cli"]["environment"]["DAGRUN_REDIS_URL"])
        self.env = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

    def start_redis(self):
        program, *options = self.services["redis"]["command"]
        assert program == "redis-server"
        address = ["--bind", "127.0.0.1", "--port", self.ports[6379]]
        self.spawn([find_server(), *options, *address], "redis").await_output("Ready to accept")

    def up(self, name):
        service = self.services[name]
        return self.spawn([*self._entrypoint, *service["command"]], name, service["environment"])

    def run(self, *args):
        """`docker compose run cli ...`"""
        return self._execute("cli", [*self._entrypoint, *(args or self.services["cli"]["command"])])

    def await_health(self, name):
        kind, *argv = self.services[name]["healthcheck"]["test"]
        assert kind == "CMD"
        wait_until(lambda: self._execute(name, argv).returncode == 0)

    def _execute(self, name, argv):
        env = os.environ | self.env | self.services[name]["environment"]
        return subprocess.run(
            argv, cwd=self.folder, env=env, capture_output=True, text=True, timeout=120
        )


def _interpolate(found):
    name, kind, default = found.groups()
    return VARIABLES[name] if kind == "?" else VARIABLES.get(name, default)

"""What the services say when they cannot start, and what is not loaded when it is off."""

import socket
import subprocess
import sys

import pytest
from click.testing import CliRunner

from dagrun.cli import main

OPTIONAL = {"flower", "opentelemetry", "prometheus_client", "tornado"}


@pytest.fixture
def refusal(shared_redis, monkeypatch):
    """The one line with which a command declines to start."""
    monkeypatch.setattr("dagrun.telemetry.logs.configure", lambda passwords: None)

    def refusal(*args, **env):
        result = CliRunner().invoke(main, args, env={"DAGRUN_REDIS_URL": shared_redis.url} | env)
        assert result.exit_code == 2, result.output
        (line,) = result.stderr.splitlines()
        return line

    return refusal


@pytest.mark.parametrize(
    ("args", "env", "package", "extra"),
    [
        (["flower"], {}, "flower", "flower"),
        (["coordinator", "--metrics-port", "0"], {}, "prometheus_client", "metrics"),
        (["coordinator"], {"DAGRUN_TRACING": "1"}, "opentelemetry", "otel"),
    ],
)
def test_a_missing_extra_says_how_to_install_it(refusal, monkeypatch, args, env, package, extra):
    for name in (package, *(name for name in sys.modules if name.startswith(f"{package}."))):
        monkeypatch.setitem(sys.modules, name, None)
    for name in ("cli.dashboard", "telemetry.endpoint", "telemetry.traces"):
        monkeypatch.delitem(sys.modules, f"dagrun.{name}", raising=False)
    assert f"pip install '.[{extra}]'" in refusal(*args, **env)


def test_flower_needs_a_cluster_and_leaves_no_store_behind(refusal, tmp_path):
    home = tmp_path / "home"
    assert "dagrun up" in refusal("flower", DAGRUN_REDIS_URL="", DAGRUN_HOME=str(home))
    assert not home.exists()


@pytest.mark.parametrize("args", [("flower", "--port"), ("coordinator", "--metrics-port")])
def test_a_port_in_use_is_named(deploy, args):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        (line,) = deploy().cli(*args, port, status=2).stderr.splitlines()
    assert line.startswith(f"cannot listen on 127.0.0.1:{port}: ")
    assert args[1] in line


def test_a_login_with_no_password_is_refused(refusal):
    assert "USER:PASSWORD" in refusal("flower", "--port", "0", FLOWER_BASIC_AUTH="admin:")


def test_nothing_is_imported_that_is_not_asked_for(tmp_path):
    script = f"""
import sys
from dagrun.cli import main
main(["flower", "--help"], standalone_mode=False)
assert not {OPTIONAL | {"celery", "networkx"}} & set(sys.modules)

import dagrun.worker.slot, dagrun.local.cluster
from dagrun import Dag
dag = Dag("plain")
dag.value(1)
assert dag.run(inline=True).output == 1
assert not {OPTIONAL} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=60)

import shutil

import pytest

from dagrun import UsageError
from dagrun.local import server
from dagrun.local.embedded import connect_embedded


def test_without_the_wheel_a_server_on_the_path_is_used(tmp_path, monkeypatch):
    (tmp_path / "redis-server").symlink_to(shutil.which("redis-server") or server.find_server())
    monkeypatch.setattr(server, "find_spec", lambda name: None)
    monkeypatch.setenv("PATH", str(tmp_path))

    with connect_embedded(tmp_path / "home") as connection:
        assert connection.store.link.info("server")["executable"] == str(tmp_path / "redis-server")


def test_without_any_server_it_says_what_to_do(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "find_spec", lambda name: None)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(UsageError, match=r"no redis-server on the PATH. Install .* --inline"):
        connect_embedded(tmp_path / "home")


def test_a_home_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(UsageError, match=r"cannot keep runs in .*file/home.*Set DAGRUN_HOME"):
        connect_embedded(tmp_path / "file" / "home")


def test_a_store_that_cannot_start_says_why(cli, tmp_path):
    folder = tmp_path / "home" / "appendonlydir"
    folder.mkdir(parents=True)
    (folder / "appendonly.aof.manifest").write_text("rubbish\n")
    done = cli("runs", env={"DAGRUN_HOME": str(tmp_path / "home")}, status=3)
    assert "the embedded store did not start" in done.stderr
    assert "store.log" in done.stderr

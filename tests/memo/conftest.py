import pytest

from dagrun.authoring.loading import load
from dagrun.local.running import run_to_end


@pytest.fixture
def make(tmp_path, monkeypatch, shared_redis):
    """Run a Dag or a file's text inline, in the test's folder and with a memo of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DAGRUN_REDIS_URL", shared_redis.url)
    monkeypatch.setenv("DAGRUN_NAMESPACE", f"memo-{abs(hash(tmp_path))}")

    def make(pipeline, check=True, **options):
        if isinstance(text := pipeline, str):
            (pipeline := tmp_path / "build.yaml").write_text(text)
        return run_to_end(load(pipeline, ()), options, inline=True, check=check, slots=None)

    return make

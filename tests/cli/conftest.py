"""One real cluster for the commands to talk to, as `--redis` users have."""

import pytest

from tests.support.deployment import Deployment
from tests.support.gates import TASKS


@pytest.fixture(scope="package")
def site(tmp_path_factory, shared_redis):
    folder = tmp_path_factory.mktemp("site")
    (folder / "gates.py").write_text(TASKS)
    deployment = Deployment(folder, shared_redis.url, "cli")
    deployment.coordinator()
    deployment.await_workers(deployment.worker("-I", "gates.py", "-j", 2, "--allow-commands"))
    yield deployment
    deployment.close()

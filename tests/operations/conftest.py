import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.operations.compose import VARIABLES, Compose
from tests.operations.web import Site
from tests.support.waiting import wait_until


@pytest.fixture(scope="package")
def stack(tmp_path_factory, _own_environment):
    """`docker compose up --scale worker=2`, with a module of tasks added to `workers`."""
    compose = Compose(tmp_path_factory.mktemp("app"))
    shutil.copy(Path(__file__).with_name("chores.py"), compose.folder / "workers")
    try:
        compose.start_redis()
        flower, coordinator = compose.up("flower"), compose.up("coordinator")
        workers = [compose.up("worker"), compose.up("worker")]
        site = Site.announced_by(flower)
        site.login = f"admin:{VARIABLES['FLOWER_PASSWORD']}"
        names = compose.await_workers(*workers)
        wait_until(lambda: len(site.json("/workers", json=1)["data"]) == len(workers))
        yield SimpleNamespace(
            compose=compose,
            flower=site,
            metrics=Site.announced_by(coordinator),
            workers=dict(zip(names, workers, strict=True)),
        )
    finally:
        compose.close()


@pytest.fixture
def pipeline(tmp_path):
    """Write a pipeline file from its top-level keys, and return its path."""

    def pipeline(**document):
        path = tmp_path / "pipeline.json"
        path.write_text(json.dumps({"name": "chores", **document}))
        return path

    return pipeline

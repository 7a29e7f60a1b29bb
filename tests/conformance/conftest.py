"""The same unruly tasks, in all five places. A test module names its tasks' modules in INCLUDE."""

import os
from uuid import uuid4

import pytest

from tests.conformance.places import PLACES, Place

# Its slots are new interpreters, which take longest to start.
_PLACES = [
    pytest.param(name, marks=pytest.mark.slow if name == "celery" else ()) for name in PLACES
]


@pytest.fixture(scope="module")
def new_place(tmp_path_factory, shared_redis):
    def new_place(name, include):
        folder = tmp_path_factory.mktemp(f"{name}-{uuid4().hex[:8]}-")
        return Place(name, folder, map(os.fspath, include), shared_redis.url)

    return new_place


@pytest.fixture(scope="module", params=_PLACES)
def place(request, new_place):
    with new_place(request.param, request.module.INCLUDE) as place:
        yield place

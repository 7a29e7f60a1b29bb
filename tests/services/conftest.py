"""One service at a time, on a real store. Each test plays the other services, and sets the time."""

from uuid import uuid4

import pytest

from dagrun.settings import Settings
from tests.services.support import ManualClock, StoredRun


@pytest.fixture
def clock():
    return ManualClock()


@pytest.fixture
def server(shared_redis):
    """A test that disturbs the server overrides this with one of its own."""
    return shared_redis


@pytest.fixture
def stored(server):
    run = StoredRun(Settings(server.url, namespace=uuid4().hex, leader_lease=600))
    yield run
    run.close()

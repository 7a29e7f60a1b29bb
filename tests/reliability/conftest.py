from itertools import count

import pytest

from tests.reliability.cluster import Site
from tests.reliability.stage import Stage


@pytest.fixture(scope="package")
def _shared_site(tmp_path_factory, _own_environment):
    site = Site(tmp_path_factory.mktemp("site"))
    yield site
    site.close()


@pytest.fixture
def site(_shared_site):
    site = _shared_site
    site.put_right()
    known = {process: len(process.output) for process in site.processes}
    yield site
    for process in site.processes:
        if news := process.output[known.get(process, 0) :]:
            print(f"--- {process.log.name}\n{news}")  # pytest shows it if the test has failed


@pytest.fixture
def new_stage(tmp_path):
    numbers = count()
    return lambda **options: Stage(tmp_path / f"stage-{next(numbers)}", **options)


@pytest.fixture
def stage(new_stage):
    return new_stage()


@pytest.fixture
def check_slots(site, new_stage):
    """Prove that all four slots work, by having them meet."""

    def check():
        party = new_stage()
        party.add_party("aabb")
        site.submit(party).wait(60)
        return {party.starts(id)[-1].pid for id in party.counts()}

    return check

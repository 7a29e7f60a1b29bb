import os

import pytest

from tests.pictures.browser import find_chromium, open_browser


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if find_chromium() is None:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("Chromium is not on PATH")
    with open_browser(tmp_path_factory.mktemp("browser")) as browser:
        yield browser

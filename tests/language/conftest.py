"""Each test that takes `run` or `twins` runs inline and on Celery workers."""

import json
from itertools import count
from textwrap import dedent

import pytest

from dagrun import Dag
from tests.language import tasks

INCLUDE = [tasks.__name__]


@pytest.fixture
def write(tmp_path):
    numbers = count()

    def write(document, name=None):
        path = tmp_path / (name or f"pipeline-{next(numbers)}.yaml")
        path.write_text(dedent(document) if isinstance(document, str) else json.dumps(document))
        return path

    return write


@pytest.fixture
def source(write):
    """Tests give a Dag, a file's text, or a document."""
    return lambda given: given if isinstance(given, Dag) else write(given)


@pytest.fixture
def submit(cluster, source):
    return lambda given, **options: cluster.submit(source(given), include=INCLUDE, **options)


@pytest.fixture
def run(run, source):
    return lambda given, **options: run(source(given), include=INCLUDE, check=False, **options)


@pytest.fixture
def twins(run):
    """Run one pipeline from Python and from a file, and return the result that they agree on."""

    def outline(result):
        steps = {id: (s.status, s.reason, s.attempts) for id, s in result.steps.items()}
        return result.status, result.output, str(result.error), steps

    def twins(dag, text, **options):
        from_python, from_file = run(dag, **options), run(text, **options)
        assert outline(from_python) == outline(from_file)
        return from_file

    return twins

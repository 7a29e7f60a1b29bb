from pathlib import Path
from textwrap import dedent

import pytest

from dagrun.authoring.loading import load
from dagrun.errors import PipelineError


@pytest.fixture
def program(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def program(text):
        Path("p.yaml").write_text(dedent(text).lstrip("\n"))
        return load("p.yaml")

    return program


@pytest.fixture
def plan(program):
    return lambda text, **params: program(text).plan(params)


@pytest.fixture
def problems(plan):
    def problems(text, **params):
        with pytest.raises(PipelineError) as caught:
            plan(text, **params)
        return [str(problem) for problem in caught.value.problems]

    return problems


@pytest.fixture
def edges(plan):
    def edges(text, **params):
        return {(e.source, e.target): e.reasons for e in plan(text, **params).edges}

    return edges

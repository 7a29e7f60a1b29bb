from pathlib import Path
from textwrap import dedent

import pytest

from dagrun.authoring.files import read_pipeline
from dagrun.errors import PipelineError


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a file in a working folder with a space in its name, and return its relative path."""
    folder = tmp_path / "my pipelines"
    folder.mkdir()
    monkeypatch.chdir(folder)

    def write(content, name="p.yaml"):
        path = Path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            content = dedent(content).lstrip("\n").encode()
        path.write_bytes(content)
        return path

    return write


@pytest.fixture
def read(write):
    return lambda content, name="p.yaml": read_pipeline(write(content, name))


@pytest.fixture
def problems(read):
    def problems(content, name="p.yaml"):
        with pytest.raises(PipelineError) as caught:
            read(content, name)
        return [str(problem) for problem in caught.value.problems]

    return problems

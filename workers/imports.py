"""Tasks that index which Python files import which packages."""

import ast
import sysconfig
import warnings
from collections.abc import Iterator
from pathlib import Path

from dagrun import task

NOT_SOURCE = {"site-packages", "test", "tests", "idle_test"}


@task
def list_sources(folder: str) -> list[Path]:
    """The Python files under a folder, or those of the standard library if none is named."""
    root = Path(folder or sysconfig.get_path("stdlib"))
    if not root.is_dir():
        raise NotADirectoryError(f"{root} is not a folder")
    return sorted(_sources_in(root))


@task
def scan(path: Path) -> set[str]:
    """The top-level packages that one file imports."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(path.read_bytes(), path)
    except (SyntaxError, ValueError) as error:
        print(f"left out, as it is not valid Python: {error}")
        return set()
    return {module.partition(".")[0] for module in _imported(tree)}


@task
def merge(paths: list[Path], imports: list[set[str]]) -> dict[str, list[Path]]:
    """Each package, and the files that import it."""
    index: dict[str, list[Path]] = {}
    for path, packages in zip(paths, imports, strict=True):
        for package in sorted(packages):
            index.setdefault(package, []).append(path)
    return index


@task
def rank(index: dict[str, list[Path]], top: int) -> dict[str, int]:
    """The most imported packages, and how many files import each."""
    ranked = sorted(index, key=lambda package: (-len(index[package]), package))
    return {package: len(index[package]) for package in ranked[:top]}


def _sources_in(folder: Path) -> Iterator[Path]:
    for path in folder.iterdir():
        if path.name in NOT_SOURCE or path.name.startswith(".") or path.is_symlink():
            continue
        if path.is_dir():
            yield from _sources_in(path)
        elif path.suffix == ".py":
            yield path


def _imported(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module

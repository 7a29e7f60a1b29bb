"""The manual's examples run, its links lead somewhere, and it names every command and setting.

A page's fenced blocks are taken in order, in one folder. The word after the language says how:

- `title="NAME"` is written to that file.
- `run` is executed, and must succeed.
- `output` is what the last `run` block printed, on both streams. Paste it from a real run. Run
  ids, times, worker names and the width of columns are not compared, and `...` stands for any
  text. Lines before the first one shown are passed over, since progress depends on the machine.
"""

import os
import re
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE, STDOUT

import pytest

import dagrun
from dagrun.cli import main

ROOT = Path(__file__).parents[1]
DOCS = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [ROOT / "README.md", *DOCS, *sorted(ROOT.glob("examples/**/*.md"))]
# The head of the README's table for each folder of pages.
TABLES = {"start": "Start", "how-to": "How-to", "reference": "Reference", "docs": "Design"}
FENCE = re.compile(
    r'^```(\w+) (?:(run|output)|title="([^"]+)")\n(.*?)^```$', re.MULTILINE | re.DOTALL
)
RUNNABLE = [page for page in PAGES if any(use for _, use, _, _ in FENCE.findall(page.read_text()))]
VARYING = {
    r"\S+-\d+-[0-9a-f]{4}\b": "WORKER",
    r"\b[0-9a-f]{12}\b": "RUN",
    r"\b[\d.]+ m?s\b": "TIME",
    r"(?<=\S) +": " ",
}


def name_of(page):
    return str(page.relative_to(ROOT))


def steady(text):
    for pattern, word in VARYING.items():
        text = re.sub(pattern, word, text)
    return text


def shows(shown, printed):
    pattern = ".*".join(map(re.escape, steady(shown).split("...")))
    return bool(re.search(rf"^{pattern}\Z", steady(printed), re.MULTILINE | re.DOTALL))


@pytest.mark.parametrize("page", RUNNABLE, ids=name_of)
def test_examples_run(page, tmp_path):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    printed = ""
    for number, (language, use, title, text) in enumerate(FENCE.findall(page.read_text())):
        if use == "output":
            assert shows(text, printed), f"The page shows:\n{text}\nIt printed:\n{printed}"
            continue
        file = tmp_path / (title or f"example_{number}.{'py' if language == 'python' else 'sh'}")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
        if use == "run":
            argv = [sys.executable, file] if language == "python" else ["sh", "-e", file]
            done = subprocess.run(
                argv, cwd=tmp_path, env=env, stdout=PIPE, stderr=STDOUT, text=True
            )
            printed = done.stdout
            assert done.returncode == 0, f"{text}\n{printed}"


def test_shown_output_may_differ_only_in_what_varies():
    shown = "run b0359e0762f3 took 7.42 ms  on vm-87-c74d (...)\n4\n"
    printed = "starting\nrun cde4539a1b30 took 2 s on ci.local-9-30eb (5 steps)\n4\n"
    assert shows(shown, printed)
    assert not shows(shown, printed.replace("\n4", "\n5"))
    assert not shows(shown, printed.replace("\n4", "\nmore\n4"))
    assert not shows(shown, printed + "more\n")


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", DOCS, ids=name_of)
def test_the_readme_lists_every_page_with_its_folder(page):
    paragraphs = (ROOT / "README.md").read_text().split("\n\n")
    [table] = [text for text in paragraphs if text.startswith(f"| {TABLES[page.parent.name]} |")]
    assert f"({name_of(page)})" in table


def test_every_setting_command_option_and_public_name_is_documented():
    source = "".join(file.read_text() for file in ROOT.glob("dagrun/**/*.py"))
    read = {f"DAGRUN_{name}" for name in re.findall(r'(?:setting|switch)\("(\w+)"', source)}
    settings = (ROOT / "docs/reference/settings.md").read_text()
    assert read == set(re.findall(r"DAGRUN_\w+", settings))

    manual = "".join(page.read_text() for page in PAGES)
    spellings = [[name] for name in (*dagrun.__all__, *main.commands)]
    spellings += [p.opts for c in main.commands.values() for p in c.params if p.opts[0][0] == "-"]
    assert [names for names in spellings if not any(name in manual for name in names)] == []


def test_the_pages_that_the_source_cites_exist():
    source = "".join(file.read_text() for file in ROOT.glob("dagrun/**/*.py"))
    cited = set(re.findall(r"docs/[\w/-]+\.md", source))
    assert cited
    assert [page for page in cited if not (ROOT / page).exists()] == []

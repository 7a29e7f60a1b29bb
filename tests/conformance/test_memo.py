"""A build is reused and explained alike in every place."""

INCLUDE = ["tests.conformance.memo_tasks"]
BUILD = """
    defaults: {memoize: true, cwd: site}
    steps:
      copy: {shell: cp loud out; cat out, reads: loud, writes: out}
      shout: {task: shout, with: [in, site/loud], reads: in, writes: site/loud}
    output: ${steps.copy}
"""


def test_a_build_runs_only_what_has_changed(place):
    def build(text):
        (place.folder / "in").write_text(text)
        outcome = place.run(BUILD)
        return outcome.output, *(outcome.steps[id].ran_because for id in ("shout", "copy"))

    (place.folder / "site").mkdir()
    assert build("a") == ("A", "it has no earlier result", "it has no earlier result")
    assert build("a") == ("A", None, None)
    assert build("A") == ("A", "in changed", None)
    (place.folder / "site/out").unlink()
    assert build("A") == ("A", None, "its output site/out is gone")
    assert build("b") == ("B", "in changed", "site/loud changed")

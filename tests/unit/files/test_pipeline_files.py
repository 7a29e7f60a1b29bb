from datetime import date
from pathlib import Path

import pytest

from dagrun.authoring.files import read_leniently
from dagrun.model.actions import Call, Command, Shell, Value
from dagrun.model.expressions import NULL, Ref, apply, const, dict_of
from dagrun.model.options import Options
from dagrun.model.pipeline import Location
from dagrun.model.pools import Pool

DAY, ITEM = Ref("param", "day"), Ref("item")


def test_a_whole_pipeline(read, write):
    write("", "jobs/tasks.py")
    pipeline = read(
        """
        $schema: schema.json
        description: Ignored.
        x-notes: [ignored]
        include: [tasks.py, my.module]
        params:
          day: {type: date, default: 2026-01-31, description: Ignored.}
          count: int
          anything:
        defaults: {retries: 1}
        on_failure: continue
        policy: fifo
        max_concurrent: 4
        timeout: 1h
        pools: {db: 2, api: {rate: 5}}
        steps:
          orders:
            task: fetch
            with: {day: "${param.day}", kinds: [a, {b: 1}]}
            writes: out/
          priced:
            task: price
            for_each: ${steps.orders}
            with: [{row: "${item}", rates: [1, 2]}]
            pool: db
            version: 1.10
          archive:
            command: [tar, "${param.day}"]
            needs: priced
            when: ${param.count} > 0
        output: ${steps.priced}
        """,
        "jobs/nightly.yaml",
    )
    orders, priced, archive = pipeline.steps
    assert pipeline.name == "nightly"
    assert pipeline.include == (str(Path.cwd() / "jobs/tasks.py"), "my.module")
    assert [(p.name, p.type, p.default) for p in pipeline.params] == [
        ("day", "date", const(date(2026, 1, 31))),
        ("count", "int", None),
        ("anything", None, None),
    ]
    assert pipeline.defaults == Options(retries=1, on_failure="skip_downstream")
    assert (pipeline.policy, pipeline.max_concurrent, pipeline.timeout) == ("fifo", 4, 3600)
    assert pipeline.pools == (Pool("db", 2), Pool("api", rate=5))
    assert pipeline.output == Ref("steps", "priced")
    assert orders.action == Call("fetch", (), (("day", DAY), ("kinds", const(["a", {"b": 1}]))))
    assert (orders.writes, orders.location) == ((const("out/"),), Location("jobs/nightly.yaml", 16))
    assert priced.action == Call("price", (dict_of({"row": ITEM, "rates": const([1, 2])}),))
    assert priced.for_each == Ref("steps", "orders")
    assert priced.options == Options(pool="db", version="1.10")
    assert archive.action == Command(apply("list", const("tar"), DAY))
    assert (archive.needs, archive.when.text) == (("priced",), "${param.count} > 0")


def test_steps_as_a_list_and_null_values(read):
    pipeline = read("steps: [{id: a, value: null, needs: null}, {id: 08, value: ['$${x}']}]")
    assert [(s.id, s.action) for s in pipeline.steps] == [
        ("a", Value(NULL)),
        ("08", Value(const(["${x}"]))),
    ]


def test_a_script_keeps_the_shells_own_expansions(read):
    script = "echo ${HOME} ${item:-x} ${steps[@]} ${var} $item $$"
    pipeline = read(f"steps: {{a: {{shell: '{script} $${{item}}'}}}}")
    assert pipeline.steps[0].action == Shell(script + " ${item}")


def test_stages_and_hooks(read):
    pipeline = read(
        """
        variables: {tag: string, n: {type: int, default: 0}}
        stages:
          - name: load
            when: ${var.n} == 0
            retries: 2
            pre_steps:
              - set_var: {tag: 1.10, n: "${input}"}
              - {task: count, set_var: n, id: counted, on_failure: warn}
            steps:
              a:
                value: 1
                post_steps:
                  - check: ${steps.a} > 0
                  - {check: "true", message: "got ${steps.a}"}
                  - log: done
        """
    )
    (stage,) = pipeline.steps
    inner = stage.action.pipeline
    assert pipeline.has_stages
    assert (stage.id, stage.options, stage.pre_steps) == ("load", Options(retries=2), ())
    assert stage.when.text == "${var.n} == 0"
    assert [(h.id, h.action, h.set_var, h.options.on_failure) for h in inner.pre_steps] == [
        ("", Value(const("1.10")), "tag", None),
        ("", Value(Ref("input")), "n", None),
        ("counted", Call("count"), "n", "warn"),
    ]
    a = Ref("steps", "a")
    assert [hook.action.expr for hook in inner.steps[0].post_steps] == [
        apply("check", apply(">", a, const(0)), const("check failed: ${steps.a} > 0")),
        apply("check", const(True), apply("text", const("got "), a)),
        apply("log", const("done")),
    ]


def test_uses_reads_a_file_once_and_relative_to_its_user(read, write):
    write("steps: {c: {value: 1}}", "lib/leaf.json.yaml")
    write(
        """
        params: {code: string, n: int}
        pre_steps: [{log: own}]
        steps: {b: {uses: leaf.json.yaml}}
        """,
        "lib/part.yaml",
    )
    first, second = read(
        """
        steps:
          first: {uses: lib/part.yaml, with: {code: 08, n: 08}, input: [1]}
          second: {uses: ./lib/../lib/part.yaml, pre_steps: [{log: added}]}
        """
    ).steps
    assert first.action.params == (("code", const("08")), ("n", const(8)))
    assert (first.action.input, second.action.input) == (const([1]), None)
    assert first.action.pipeline.steps is second.action.pipeline.steps
    logged = [hook.action.expr.args[0].value for hook in second.action.pipeline.pre_steps]
    assert logged == ["added", "own"]


def test_a_loop_of_files_is_shown(problems, write):
    write("steps:\n  back: {uses: p.yaml}", "q.yaml")
    assert problems("steps: {on: {uses: q.yaml}}") == [
        "q.yaml:2: files use each other in a loop: p.yaml -> q.yaml -> p.yaml"
    ]


@pytest.mark.parametrize(
    ("step", "said"),
    [
        ("{tsak: t}", "unknown key 'tsak' in step 'a'. Did you mean 'task'?"),
        ("{Task: t}", "Did you mean 'task'?"),
        ("{task: t, depends_on: [b]}", "Did you mean 'needs'?"),
        ("{task: t, retries:3}", "space after the colon"),
        ("{retries: 1}", "step 'a' needs one of task, command, shell, value"),
        ("{task: t, shell: x}", "both 'task' and 'shell'"),
        ("{shell: x, with: {}}", "'with' goes with task"),
        ("t", "must be a mapping"),
        ("{task: t, with: 1}", "put it in [ ]"),
        ("{command: ls -l}", "use shell"),
        ("{command: []}", "must be a list"),
        ("{command: [ls, [a]]}", "must be text"),
        ("{shell: 'echo ${param.x}'}", 'env: {VALUE: "${param.x}"}'),
        ("{shell: 'echo ${item}'}", "through env"),
        ("{task: t, for_each: 'x ${item}'}", "must be a list"),
        ("{task: t, queue: '${param.q}'}", "cannot hold a reference"),
        ("{task: t, timeout: soon}", "not a duration"),
        ("{task: t, env: {A=B: 1}}", "cannot name a variable"),
        ("{task: t, id: b}", "another id"),
        ("{task: t, post_steps: [{log: x, on_failure: continue}]}", "abort, warn"),
        ("{task: t, post_steps: [{task: t, set_var: {n: 1}}]}", "an entry of its own"),
        ("{uses: p.yml}", "no file 'p.yml'. Did you mean 'p.yaml'?"),
        ("{params: {n: int}, with: {n: x}, steps: {}}", "bad parameter 'n': 'x' is not an int"),
        ("{params: {n: integer}, steps: {}}", "Did you mean 'int'?"),
        ("{params: {d: {type: date, default: 1/2/2026}}, steps: {}}", "ambiguous"),
        ("{pools: {db: {sise: 1}}, steps: {}}", "Did you mean 'size'?"),
        ("{include: gone.py, steps: {}}", "no file 'gone.py'"),
        ("{steps: [{task: t}]}", "needs an id"),
        ("{steps: {a/b: {task: t}}}", "has '/' in its name"),
        ("{stages: {s: {task: t}}}", "A stage holds steps"),
    ],
)
def test_one_mistake_is_one_problem(problems, step, said):
    (problem,) = problems(f"steps:\n  a: {step}")
    assert problem.startswith("p.yaml:2: ")
    assert said in problem


def test_every_problem_is_reported_and_the_rest_is_kept(write):
    path = write(
        """
        steps:
          bad:
            task: t
            with: ["${nope}", "${steps.}"]
            retries: many
          good: {task: t}
          good: {task: u}
          outer:
            steps:
              bad: {}
              good: {task: t}
        polcy: fifo
        """
    )
    pipeline, problems = read_leniently(path)
    assert [problem.line for problem in problems] == [4, 4, 5, 7, 10, 12]
    bad, good, outer = pipeline.steps
    for steps in ([bad, good], outer.action.pipeline.steps):
        assert [(s.id, s.action) for s in steps] == [("bad", Value(NULL)), ("good", Call("t"))]


def test_a_file_that_cannot_be_read(write):
    write("", "nightly.yaml")
    for name, said in {"nighty.yaml": "Did you mean 'nightly.yaml'?", ".": "cannot read"}.items():
        pipeline, (problem,) = read_leniently(Path(name))
        assert pipeline is None
        assert said in str(problem)
    assert "empty" in str(read_leniently(Path("nightly.yaml"))[1][0])


@pytest.mark.parametrize(
    ("text", "fix"),
    [
        ("env: {A: b}\nsteps: {a: {value: 1}}", "put it under `defaults`"),
        ("defaults: {when: true}\nsteps: {a: {value: 1}}", "give it to each step"),
        ("steps: {a: {value: 1, set_var: n}}", "under the step's `post_steps`"),
        ("steps: {a: {check: {when: true}}}", "Did you mean 'condition'?"),
    ],
)
def test_a_key_in_the_wrong_place_is_sent_to_the_right_one(problems, text, fix):
    (problem,) = problems(text)
    assert fix in problem

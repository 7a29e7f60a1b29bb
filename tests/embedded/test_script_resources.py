"""Resources in scripts: shipped to slots, memoized, and called outside any run."""

import json
from textwrap import dedent

import pytest

from tests.embedded.test_scripts import python

SHIPPED = """
import json, os, threading
from dagrun import Dag, LocalCluster, resource, task

URL = "first"
{lock}

@resource
def base():
    return os.urandom(4).hex()

@resource
async def client():
    {use_lock}
    made = f"{{URL}} {{base()}} {{os.urandom(4).hex()}}"
    yield made
    print(made, file=open("closed.txt", "a"))

@task
async def one():
    return await client()

@task
async def two():
    return await client()

def run(cluster):
    dag = Dag()
    dag.output(steps := [dag.add(one), dag.add(two)])
    result = cluster.submit(dag).wait()
    return [result[step] for step in steps]

if __name__ == "__main__":
    with LocalCluster(1) as cluster:
        seen = run(cluster) + run(cluster)
        URL = "second"
        print(json.dumps([seen, run(cluster)]))
"""


def run_script(folder, text):
    (folder / "script.py").write_text(dedent(text))
    done = python(folder, "script.py")
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_tasks_and_runs_share_a_resource_until_a_global_that_it_uses_changes(tmp_path):
    before, after = json.loads(run_script(tmp_path, SHIPPED.format(lock="", use_lock="")))
    (first,), (second,) = set(before), set(after)
    assert (first.split()[0], second.split()[0]) == ("first", "second")
    assert first.split()[1] == second.split()[1]
    assert (tmp_path / "closed.txt").read_text().splitlines() == [second, first]


@pytest.mark.slow
def test_a_resource_may_use_a_global_that_cannot_be_pickled(tmp_path):
    script = SHIPPED.format(lock="LOCK = threading.Lock()", use_lock="LOCK.locked()")
    before, after = json.loads(run_script(tmp_path, script))
    (first,), (second,) = set(before), set(after)
    assert (first.split()[0], second.split()[0]) == ("first", "second")


def test_a_program_closes_its_resources_as_it_ends_and_its_fork_does_not(tmp_path):
    script = """
        import os, sys, threading
        from concurrent.futures import ThreadPoolExecutor
        from dagrun import resource

        @resource
        def consumer():
            stopping, pool = threading.Event(), ThreadPoolExecutor()
            threading.Thread(target=stopping.wait).start()
            try:
                yield
            finally:
                stopping.set()
                print(pool.submit(str, "closed").result())

        consumer()
        if not os.fork():
            sys.exit()
        os.wait()
        print("ending")
    """
    assert (
        run_script(tmp_path, "import warnings; warnings.simplefilter('ignore')" + dedent(script))
        == "ending\nclosed\n"
    )


@pytest.mark.slow
def test_memoize_sees_a_resources_code_and_not_its_value(tmp_path):
    script = """
        import os
        from dagrun import Dag, resource, task

        @resource
        def model():
            yield {factor}, os.urandom(8)

        @task(memoize=True)
        def predict(x):
            return x * model()[0], model()[1].hex()

        dag = Dag("memo")
        dag.add(predict, 2)
        print(*dag.run(slots=1).output)
        model()
        print(*dag.run(inline=True).output)
    """
    first, again = run_script(tmp_path, script.format(factor=3)).splitlines()
    assert first == again
    assert run_script(tmp_path, script.format(factor=4)).split()[0] == "8"

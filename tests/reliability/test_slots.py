"""How a worker's slots start and end, with the user's modules in them."""

import signal
import sys
from textwrap import dedent

import pytest

from dagrun import Dag, LocalCluster
from tests.support.processes import is_alive
from tests.support.waiting import wait_until

DJANGO_PROJECT = {
    "boot.py": """
        import os, django
        os.environ.setdefault("DJANGO_SETTINGS_MODULE", "settings")
        django.setup()
    """,
    "settings.py": """
        INSTALLED_APPS = ["django.contrib.contenttypes", "django.contrib.auth"]
        DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "db.sqlite"}}
        TIME_ZONE = "Asia/Tokyo"
    """,
    "jobs.py": """
        import time
        from django.contrib.auth.models import Group
        from django.core.management import call_command
        from dagrun import task
        @task
        def migrate():
            call_command("migrate", verbosity=0)
        @task
        def add_group():
            return [Group.objects.create(name="staff").name, time.tzname[0]]
    """,
    "p.yaml": "steps: {a: {task: migrate}, b: {task: add_group, needs: [a]}}",
}


@pytest.fixture
def site(deploy):
    return deploy(env={"DAGRUN_GRACE": "0.5s"})


@pytest.fixture
def write(tmp_path):
    def write(files):
        for name, text in files.items():
            (tmp_path / name).write_text(dedent(text))

    return write


def start_celery(site, module):
    celery = [sys.executable, "-m", "celery", "-A", module, "worker", "-c", "2", "--without-mingle"]
    return site.spawn(celery, "celery")


@pytest.mark.parametrize("command", ["dagrun", "celery"])
def test_slots_draw_different_random_numbers(site, write, command):
    write(
        {
            "draws.py": """
                import os, numpy
                from dagrun.worker import celery_app
                numpy.random.rand()
                app = celery_app()
                from celery.signals import worker_process_init
                @worker_process_init.connect
                def draw(**_):
                    os.mkdir(f"drawn-{os.getpid()}-{numpy.random.rand()}")
            """
        }
    )
    site.await_workers(
        start_celery(site, "draws") if command == "celery" else site.worker("-I", "draws", "-j2")
    )
    draws = [path.name.split("-", 2)[2] for path in site.folder.glob("drawn-*")]
    assert len(set(draws)) == len(draws) == 2


@pytest.mark.slow
def test_django_is_set_up_in_each_slot_by_the_module_that_celery_is_given(site, write):
    app = "import boot\nfrom dagrun.worker import celery_app\napp = celery_app(['jobs'])"
    write(DJANGO_PROJECT | {"site_app.py": app})
    site.coordinator()
    site.await_workers(start_celery(site, "site_app"))
    assert site.client.submit(site.folder / "p.yaml").wait(60).output == ["staff", "JST"]


def test_celerys_variables_are_for_the_users_app_alone(site, write):
    variables = {
        "CELERY_BROKER_URL": "memory://",
        "CELERY_BROKER_READ_URL": "memory://",
        "CELERY_BROKER_WRITE_URL": "memory://",
        "CELERY_RESULT_BACKEND": "nonsense://",
        "CELERY_CONFIG_MODULE": "no_such_config",
        "CELERY_LOADER": "no_such.Loader",
        "CELERY_LOG_LEVEL": "INFO",
    }
    write(
        {
            "seen.py": """
                import os
                from dagrun import task
                @task
                def variables():
                    return {k: v for k, v in os.environ.items() if k.startswith("CELERY_")}
            """,
            "p.yaml": "steps: {a: {task: variables}}",
        }
    )
    site.coordinator(env=variables)
    site.await_workers(site.worker("-I", "seen.py", "-j1", env=variables))
    assert site.client.submit(site.folder / "p.yaml").wait(60).output == variables


@pytest.mark.parametrize(
    ("code", "complaint"),
    [
        ("x = 1\n1 / 0", "broken.py:2: cannot be imported: ZeroDivisionError"),
        ("import os\nprint('last words')\nos.abort()", "last words"),
    ],
    ids=["raises", "crashes"],
)
def test_a_worker_whose_module_cannot_be_imported_says_why_and_exits(site, write, code, complaint):
    write({"broken.py": code})
    said = site.cli("worker", "-I", "broken.py", "-j2", status=2).stderr
    assert said.count(complaint) == 1
    assert "Traceback" not in said


def test_a_worker_can_be_stopped_while_an_import_hangs(site, write):
    write({"stuck.py": "import os, time\nos.mkdir('importing')\ntime.sleep(600)"})
    worker = site.worker("-I", "stuck.py", "-j1")
    wait_until((site.folder / "importing").exists)
    family = worker.family()
    worker.signal(signal.SIGTERM)
    assert worker.wait() == 0
    wait_until(lambda: not any(map(is_alive, family)))


def test_a_thread_that_never_ends_holds_up_neither_the_hooks_nor_the_exit(site, write):
    write(
        {
            "clingy.py": """
                import atexit, threading
                print("hello")
                atexit.register(print, "goodbye")
                threading.Thread(target=threading.Event().wait).start()
            """
        }
    )
    site.await_workers(worker := site.worker("-I", "clingy.py", "-j1"))
    worker.signal(signal.SIGTERM)
    assert worker.wait() == 0
    assert "hello" in worker.output and "goodbye" in worker.output


def test_an_import_that_is_cancelled_leaves_no_half_made_module_in_a_slot(tmp_path, write):
    write(
        {
            "once.py": """
                import builtins, os, time
                assert not hasattr(builtins, "half_made"), "cannot load twice in one process"
                builtins.half_made = True
                if not os.path.exists(marker := __file__ + ".begun"):
                    os.mkdir(marker)
                    time.sleep(600)
            """
        }
    )

    def use_library():
        sys.path.append(str(tmp_path))
        return __import__("once").__name__

    dag = Dag()
    dag.add(use_library)
    with LocalCluster(1) as cluster:
        run = cluster.submit(dag)
        wait_until((tmp_path / "once.py.begun").exists)
        run.cancel()
        assert run.wait(60, check=False).status == "cancelled"
        assert cluster.submit(dag).wait(60).output == "once"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.parametrize("is_guarded", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_only_a_script_with_no_guard_is_forked_into_its_slots(site, write, is_guarded):
    guard = '__name__ == "__main__"' if is_guarded else "True"
    write(
        {
            "start.py": f"""
                from dagrun.worker import celery_app
                print("the script begins", flush=True)
                app = celery_app(["jobs"])
                if {guard}:
                    app.Worker(concurrency=1, without_mingle=True).start()
                    print("the script ends")
            """,
            "jobs.py": "import dagrun\n@dagrun.task\ndef one(): return 1",
            "p.yaml": "steps: {a: {task: one}}",
        }
    )
    site.coordinator()
    site.await_workers(worker := site.spawn([sys.executable, "start.py"], "celery"))
    assert site.client.submit(site.folder / "p.yaml").wait(60).output == 1
    assert worker.output.count("the script begins") == 1 + is_guarded
    assert "the script ends" not in worker.output
    assert ("forks of this script" in worker.output) != is_guarded


def test_a_script_can_start_the_worker_with_no_main_guard(site, write):
    write(
        {
            "start.py": """
                from celery import Celery
                from dagrun.worker import celery_app
                shop = Celery("shop", broker="memory://")
                celery_app(["jobs"]).worker_main(["worker", "--autoscale=1,0", "--without-mingle"])
            """,
            "jobs.py": """
                import celery, dagrun
                @dagrun.task
                def app():
                    return celery.current_app.main
            """,
            "p.yaml": "steps: {a: {task: app}}",
        }
    )
    site.coordinator()
    env = {"CELERY_RESULT_BACKEND": "django-db"}
    site.await_workers(worker := site.spawn([sys.executable, "start.py"], "celery", env=env))
    assert site.client.submit(site.folder / "p.yaml").wait(60).output == "shop"
    assert "keeps 1 slots" in worker.output

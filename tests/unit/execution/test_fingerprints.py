"""A fingerprint changes with what a task reaches, and with nothing else.

In a source, `«old|new»` marks an edit. A line `# NAME.py` starts another module.
"""

import functools
import re
import sqlite3
import sys
import threading
from itertools import count
from textwrap import dedent

import numpy
import pandas
import pytest

from dagrun.execution.memo.fingerprint import Incomparable, fingerprint
from dagrun.tasks import modules
from dagrun.tasks.definition import TaskDefinition

EDIT = re.compile("«(.*?)\\|(.*?)»", re.DOTALL)
HEADER = "import abc, dataclasses, enum, functools, re, typing\nfrom dagrun import Dag, task\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import a source afresh, from a folder of its own, and return its `f`."""
    numbers = count()

    def forget():
        for name in list(sys.modules):
            if name.partition(".")[0] in ("main", "lib", "library", "app", "p"):
                del sys.modules[name]

    def load(source, under=""):
        forget()
        folder = tmp_path / str(next(numbers)) / under
        first, *others = re.split(r"^# (\S+\.py)\n", dedent(source), flags=re.MULTILINE)
        for name, text in [("main.py", first), *zip(others[::2], others[1::2], strict=True)]:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(HEADER + text)
        monkeypatch.syspath_prepend(folder)
        return modules.load("main", str(folder / "main.py")).f

    yield load
    forget()


def of(function, *args, with_code=True):
    definition = getattr(function, "_definition", None) or TaskDefinition(function)
    found = fingerprint(definition, list(args), with_code=with_code)
    return found.code, found.arguments


REACHED = {
    "own code": "def f(x, y=1): return [n + «1|2» for n in x]",
    "own default": "def f(x, y=«1|2»): return y",
    "helper of a helper": "def h(): return «1|2»\ndef g(): return h()\ndef f(): return g()",
    "in a comprehension": "def g(): return «1|2»\ndef f(): return [lambda: g() for _ in 'a']",
    "cycle": "def g(n): return f(n - «1|2»)\ndef f(n): return n and g(n)",
    "module attribute": "import lib\ndef f(): return lib.g()\n# lib.py\ndef g(): return «1|2»",
    "module's add": "import lib\ndef f(): return lib.add()\n# lib.py\ndef add(): return «1|2»",
    "getattr": "import lib\ndef f(n): return getattr(lib, n)()\n# lib.py\ndef g(): return «1|2»",
    "globals()": "def g(): return «1|2»\ndef f(n): return globals()[n]()",
    "local import": "def f():\n import lib\n return [lib.K for _ in 'a']\n# lib.py\nK = «1|2»",
    "local from": "def f():\n from p.q import a, b as c\n return c\n# p/q.py\na, b = 0, «1|2»",
    "local import as": "def f():\n import p.q.r as m\n return m.K\n# p/q/r.py\nK = «1|2»",
    "relative import": """
        from p.a import f
        # p/a.py
        def f():
            from . import b
            return b.K
        # p/b.py
        K = «1|2»
    """,
    "method": "class C:\n def m(self): return «1|2»\ndef f(): return C().m()",
    "base": "class B:\n def __len__(s): return «1|2»\nclass C(B): ...\ndef f(): return len(C())",
    "property": "class C:\n @property\n def p(s): return «1|2»\nc = C()\ndef f(): return c.p",
    "class constant": "class C: K = «1|2»\ndef f(): return C.K",
    "instance": "class C:\n def set(s, k): s.k = k\nc = C()\nc.set(«1|2»)\ndef f(): return c.k",
    "slots": "class C: __slots__ = ('k',)\nc = C()\nc.k = «1|2»\ndef f(): return c.k",
    "enum": "class E(enum.Enum): A = «1|2»\ndef f(): return E.A.value",
    "named tuple": "class P(typing.NamedTuple): x: int = «1|2»\ndef f(): return P()",
    "annotation": "@dataclasses.dataclass\nclass P: x: int = «1|2»\ndef f(p: list[P]): return p",
    "model": "import pydantic\nclass M(pydantic.BaseModel): x: «int|float»\ndef f(): return M(x=1)",
    "decorator": "def d(g): return lambda: g() + «1|2»\n@d\ndef g(): return 0\ndef f(): return g()",
    "cached": "@functools.cache\ndef g(): return «1|2»\ndef f(): return g()",
    "context manager": "import contextlib\n@contextlib.contextmanager\ndef f(): yield «1|2»",
    "dispatch": """
        @functools.singledispatch
        def g(x): return 0
        @g.register
        def _(x: int): return «1|2»
        def f(): return g(0)
    """,
    "vectorized": "import numpy\ng = numpy.vectorize(lambda x: «1|2»)\ndef f(): return g(0)",
    "default helper": "def g(): return «1|2»\ndef f(h=g): return h()",
    "other task": "@task\ndef g(): return «1|2»\n@task\ndef f(): return g()",
    "Celery task": """
        import celery
        app = celery.Celery(set_as_current=False)
        @app.task(shared=False)
        def g(): return «1|2»
        def f(): return g()
    """,
    "bound Celery task": """
        import celery
        app = celery.Celery(set_as_current=False)
        @app.task(shared=False, bind=True)
        def f(self): return «1|2»
    """,
    "a Dag": "def g(): return «1|2»\nd = Dag()\nd.add(g)\ndef f(): return d.run(inline=True)",
    "table": "def g(): return «1|2»\nT = {'a': [functools.partial(g)]}\ndef f(k): return T[k][0]()",
    "registry": """
        T = {}
        def register(g): T[g.__name__] = g
        @register
        def g(): return «1|2»
        def f(k): return T[k]()
    """,
    "set": "S = {'a', «'b'|'c'»}\ndef f(x): return x in S",
    "pattern": "P = re.compile('«a|b»')\ndef f(x): return P.match(x)",
    "array": "import numpy\nW = numpy.array([«1|2»])\ndef f(): return W.sum()",
    "frame": "import pandas\nW = pandas.DataFrame({'a': [«1|2»]})\ndef f(): return W.add(1)",
    "options": "import argparse\nA = argparse.Namespace()\nA.k = «1|2»\ndef f(): return A.k",
    "library's function": "from math import «sin|cos» as g\ndef f(): return g(1)",
    "opaque object": "import struct\nS = struct.Struct('«<|>»I')\ndef f(): return S.pack(1)",
    "beside a counter": "C = {'n': 0}\nC['k'] = «1|2»\ndef f():\n C['n'] += 1\n return C['k']",
    "start of a cache": "R = {'a': «1|2»}\ndef f(k): return R.setdefault(k, 0)",
    "seed": "import random\nS = «1|2»\nR = random.Random(S)\ndef f(): return R.random()",
    "seeded later": "import random\nR = random.Random()\nR.seed(«1|2»)\ndef f(): return R.random()",
    "clients": "import struct\nS = {1: [struct.Struct('«<|>»I')]}\ndef f(): return S[1]",
    "client's maker": """
        import struct
        def make(): return struct.Struct('«<|>»I')
        S = make()
        def f(): return S.pack(1)
    """,
    "imported client": """
        from p import S
        def f(): return S.pack(1)
        # p/__init__.py
        from .a import *
        # p/a.py
        import struct
        from . import settings
        S = struct.Struct(settings.FORMAT)
        # p/settings.py
        FORMAT = '«<|>»I'
    """,
    "class's client": """
        import struct
        class C:
            S = struct.Struct('«<|>»I')
            def m(self): return self.S.pack(1)
        def f(): return C().m()
    """,
    "filled cache": "R = {}\nfor k in 'ab': R[k] = «1|2»\ndef f(k): return R.setdefault(k, 0)",
    "loaded settings": """
        C = {}
        def load(): C.update(rate=«1|2»)
        load()
        def f(): return C.setdefault('tax', 0) + C['rate']
    """,
    "setter": """
        def configure(rate):
            global RATE
            RATE = rate
        configure(«1|2»)
        def f(rate): return configure(rate) if rate else RATE
    """,
    "object's cache": """
        class Rates:
            def __init__(self, known): self.known = known
            def get(self, k): return self.known.setdefault(k, 0)
        rates = Rates({'a': «1|2»})
        def f(k): return rates.get(k)
    """,
    "registry that the task adds to": """
        import lib
        @lib.register
        def g(): return «1|2»
        def f(k): return lib.T.setdefault(k, abs)()
        # lib.py
        T = {}
        def register(g): T[g.__name__] = g
    """,
    "star": "from lib import *\ndef f(): return g()\n# lib.py\ndef g(): return «1|2»",
    "package": "import p\ndef f(): return p.g()\n# p/__init__.py\ndef g(): return «1|2»",
    "override": """
        class B:
            def run(self): return self.m()
        class C(B):
            def m(self): return «1|2»
        STEPS = [C()]
        def f(): return [step.run() for step in STEPS]
    """,
    "subclasses": """
        class B: ...
        class C(B):
            def m(self): return «1|2»
        def f(): return [each().m() for each in B.__subclasses__()]
    """,
    "plug-ins": """
        T = []
        class B:
            def __init_subclass__(cls): T.append(cls())
        class C(B):
            def m(self): return «1|2»
        def f(): return [each.m() for each in T if isinstance(each, B)]
    """,
    "compared": "K = [0]\nK[0] = «1|2»\ndef f(a, b): return K < a < b",
    "long chain": "".join(f"def g{n}(): return g{n + 1}()\n" for n in range(1200))
    + "def g1200(): return «1|2»\nf = g0",
}
NOT_REACHED = {
    "layout": "«|# moved\n\n»def f(x):«|  # note\n»\n return [n + 1 for n in x]",
    "other function": "def g(): return «1|2»\ndef f(x): return x.g()",
    "other constant": "import lib\ndef f(): return lib.A\n# lib.py\nA, B = 0, «1|2»",
    "other import": "def f():\n from lib import A\n return A\n# lib.py\nA, B = 0, «1|2»",
    "beside a cache": """
        C = {}
        def g(): return «1|2»
        def f(k): return C.setdefault(k, k)
        def main():
            C.clear()
            print(f(1), g())
        if __name__ == "__main__": main()
    """,
    "where it is": "def f(): return __file__, __name__",
    "missing import": "def f():\n import nowhere_at_all\n return nowhere_at_all",
}
STATEFUL = {
    "cache": "C = {}\ndef f(k):\n if k not in C: C[k, str(k)] = k\n return len(C)",
    "counter": "N = 0\ndef f(k):\n global N\n N += 1",
    "calls": "import lib\ndef f(k):\n lib.L.append(k)\n return len(lib.L)\n# lib.py\nL = []",
    "nested": "S = {'a': {'n': 0}}\ndef f(k): S['a']['n'] += 1",
    "groups": "import collections\nG = collections.defaultdict(list)\ndef f(k): G[k].append(k)",
    "lazy": "c = None\ndef g():\n global c\n c = c or [1]\ndef f(k): return c, g()",
    "default": "def g(k, seen={}): seen[k] = 1\ndef f(k): g(k)",
    "lru": "@functools.lru_cache\ndef g(k): return k\ndef f(k): g(k)",
    "class": "class C:\n n = 0\n @classmethod\n def m(cls): cls.n += 1\ndef f(k): C.m()",
    "object": """
        class Client:
            def __init__(self): self.calls, self.cache = 0, {}
            def note(self): self.calls += 1
            @functools.cached_property
            def session(self): return object()
            def get(self, k): self.cache[k] = self.note(), self.session
        client = Client()
        def f(k): client.get(k)
    """,
    "decorator": """
        def counted(g):
            seen, n = {}, 0
            @functools.wraps(g)
            def wrapper(k):
                nonlocal n
                n += 1
                wrapper.calls += 1
                seen[k] = g(k)
            wrapper.calls = 0
            return wrapper
        @counted
        def f(k): return k
    """,
    "closure's log": "def make(calls): return lambda k: calls.append(k)\nf = make([])",
    "libraries": """
        import itertools, logging, queue, random, threading
        from os import environ
        log, lock, ids = logging.getLogger(__name__), threading.Lock(), itertools.count()
        jobs, rng = queue.Queue(), random.Random()
        def f(k):
            with lock: log.debug(k, next(ids), jobs.put(k), rng.random(), environ.get("A"))
    """,
}


def before_and_after(source):
    return EDIT.sub(r"\1", source), EDIT.sub(r"\2", source)


@pytest.mark.parametrize("name", REACHED)
def test_an_edit_that_the_task_reaches_changes_it(load, name):
    old, new = before_and_after(REACHED[name])
    assert of(load(old)) == of(load(old)) != of(load(new))


@pytest.mark.parametrize("name", NOT_REACHED)
def test_any_other_edit_does_not(load, name):
    old, new = before_and_after(NOT_REACHED[name])
    assert of(load(old)) == of(load(new))


@pytest.mark.parametrize("name", STATEFUL)
def test_running_the_task_does_not(load, name):
    before = of(f := load(STATEFUL[name]))
    f(1)
    assert of(f) == before


@pytest.mark.parametrize(
    "change", ["C.setdefault('tax', 0)", "C.pop('debug', None)", "C or C.update(rate=0)"]
)
def test_settings_from_elsewhere_count_though_the_task_changes_their_dict(load, change):
    f = load(f"C = {{'rate': 1}}\ndef f():\n {change}\n return C['rate']")
    before = of(f)
    f.__globals__["C"]["rate"] = 2
    assert of(f) != before


def test_an_installed_tasks_own_package_counts_and_a_library_does_not(load):
    source = """
        from app.tasks import f
        # app/tasks.py
        import library
        from app import helpers
        @task
        def f(): return helpers.g() + library.g()
        # app/helpers.py
        def g(): return OWN
        # library.py
        def g(): return THEIRS
    """

    def installed(own, theirs):
        return of(load(source.replace("OWN", own).replace("THEIRS", theirs), "site-packages"))

    assert installed("1", "1") == installed("1", "2") != installed("2", "1")


class Scale:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, x):
        return self.factor * x


def scaled(factor):
    return functools.wraps(abs)(lambda x: abs(x) * factor)


def counting_from(number):
    def following():
        nonlocal number
        number += 1
        return number

    return following


@pytest.mark.parametrize("with_code", [True, False])
@pytest.mark.parametrize(
    "bind",
    [
        scaled,
        counting_from,
        Scale,
        lambda k: Scale(k).__call__,
        lambda k: functools.partial(pow, k),
        lambda k: functools.partial(pow, exp=Scale(k)),
        lambda k: lambda x, k=k: x * k,
        lambda k: [lambda x: x + 2, lambda x: x * 3][k - 2],
        lambda k: {"a": k}.get,
        lambda k: numpy.full(2, k).dot,
        lambda k: functools.cache(scaled(k)),
    ],
)
def test_what_is_bound_to_a_callable_counts_even_with_a_version(bind, with_code):
    two, two_again, three = (of(bind(k), with_code=with_code) for k in (2, 2, 3))
    assert two == two_again != three


def test_it_follows_a_change_to_what_is_closed_over():
    def count_down(n):
        return count_down(n - step[0]) if n > 0 else n

    step = [1]
    before = of(count_down)
    step[0] = 2
    assert of(count_down) != before


def test_a_version_stands_for_helpers_and_constants_too(load):
    old, new = before_and_after("K = «1|2»\ndef g(): return «1|2»\ndef f(): return g() + K + «1|2»")
    assert of(load(old), with_code=False) == of(load(new), with_code=False)


def test_arguments_that_look_alike_differ():
    frames = [pandas.DataFrame({"a": [1]}, index=[n]) for n in (0, 1)]
    values = [1, 1.0, True, "1", b"1", [1], (1,), {1}, frozenset({1}), {1: 1}, 2**80, 0.0, -0.0]
    values += [*frames, numpy.int8(1), numpy.array([1]), Scale(1), Scale(2), abs, scaled, Scale]
    assert len({of(abs, value) for value in values}) == len(values)


def test_a_bound_lock_is_ignored_but_a_bound_connection_cannot_be():
    lock, connection = threading.Lock(), sqlite3.connect(":memory:")
    assert of(lambda: lock) == of(lambda: lock)
    with pytest.raises(Incomparable, match=r"sqlite3\.Connection"):
        of(lambda: connection, with_code=False)
    connection.close()

import sys

import pytest

from dagrun import Dag, Driver, PermanentError, PipelineError


def failure_of(error):
    def fail():
        raise error

    (dag := Dag()).add(fail)
    result = dag.run(inline=True, check=False)
    assert result.steps["fail"].attempts == 1
    return result.error


def odd(*args, **members):
    return type("Odd", (Exception,), members)(*args)


class Text(str):
    def __len__(self):
        raise RuntimeError


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"__str__": lambda self: sys.exit()}, "declined (its __str__ failed)"),
        ({"__str__": lambda self: str(self)}, "declined (its __str__ failed)"),
        ({"__str__": lambda self: None}, "declined (its __str__ failed)"),
        ({"__str__": lambda self: Text("declined")}, "declined"),
        ({"__getattribute__": lambda self, name: {}[name]}, "declined"),
        ({"__getattr__": lambda self, name: self}, "declined"),
        ({"__notes__": 5, "__module__": None}, "declined"),
        ({"__class__": PermanentError}, "declined"),
    ],
)
def test_a_class_that_misbehaves(members, message):
    failure = failure_of(odd("declined", **members))
    assert (failure.type, failure.message) == ("Odd", message)
    assert "raise error" in failure.traceback


@pytest.mark.parametrize(
    "details", [("f.py", "x", "y", 5), (None, 1, 10**12, "text"), (5, 1, 1, b"")]
)
def test_an_odd_syntax_error(details):
    failure = failure_of(SyntaxError("declined", details))
    assert (failure.type, failure.message[:8]) == ("SyntaxError", "declined")


def test_a_chain_shows_its_falsy_causes_and_its_notes_once_though_it_is_a_cycle():
    first, last = odd("first", __len__=lambda self: 0), ValueError("last")
    last.__cause__, first.__context__ = first, last
    last.add_note("a note")
    text = failure_of(last).traceback
    assert text.count("Odd: first") == text.count("direct cause") == 1
    assert text.endswith("ValueError: last\na note\n")


def test_a_long_chain_keeps_both_ends():
    error = KeyError("the root")
    for number in range(5000):
        error, cause = ValueError(number), error
        error.__cause__ = cause
    text = failure_of(error).traceback
    assert text.startswith("KeyError: 'the root'")
    assert "4,981 more exceptions" in text
    assert text.endswith("ValueError: 4999\n")


def test_endless_recursion():
    def recurse():
        recurse()

    (dag := Dag()).add(recurse)
    error = dag.run(inline=True, check=False).error
    assert error.type == "RecursionError"
    assert "Previous line repeated" in error.traceback


def test_a_group_is_named_for_its_permanent_error_and_lists_the_others():
    inner = ExceptionGroup("inner", [PermanentError("no card")])
    failure = failure_of(ExceptionGroup("outer", [OSError("down"), inner]))
    assert (failure.type, failure.message) == (
        "PermanentError",
        "no card (and 1 more: OSError: down)",
    )
    assert "ExceptionGroup: outer" in failure.traceback


def test_a_deep_group_that_repeats_its_members():
    error = ValueError("declined")
    for _ in range(2000):
        error = ExceptionGroup("again", [error, error])
    assert str(failure_of(error)) == "step 'fail' failed: ValueError: declined"


def test_ctrl_c_in_a_group_is_still_ctrl_c():
    with pytest.raises(KeyboardInterrupt):
        failure_of(BaseExceptionGroup("tasks", [KeyboardInterrupt()]))


def test_a_policy_that_raises_something_odd_fails_its_run():
    class Policy:
        def reset(self, *args):
            raise odd("declined", __getattr__=lambda self, name: {}[name])

        on_ready = on_started = on_finished = next_step = reset

    (dag := Dag()).add(abs, 1)
    error = dag.run(inline=True, check=False, policy=Policy()).error
    assert error.message.endswith("reset raised Odd: declined")


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("raise type('Odd', (BaseException,), {'__getattr__': {}.__getitem__})('no')", "Odd: no"),
        (
            "raise type('Odd', (Exception,), {'__str__': None})('no')",
            "Odd: no (its __str__ failed)",
        ),
        ("raise ExceptionGroup('checks', [ValueError('no')])", "ValueError: no"),
        ("raise SyntaxError('no')", "SyntaxError: no"),
    ],
)
def test_an_odd_exception_on_import_is_located(tmp_path, statement, cause):
    (file := tmp_path / "odd_import.py").write_text(statement)
    with pytest.raises(PipelineError) as caught:
        Driver(file)
    assert str(caught.value).endswith(f"odd_import.py:1: cannot be imported: {cause}")

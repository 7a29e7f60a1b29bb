"""Perform one order: its condition, then its action. Whatever happens becomes a record."""

from __future__ import annotations

import hashlib
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, Protocol

from dagrun import limits
from dagrun.authoring.task import Definition
from dagrun.errors import PermanentError
from dagrun.execution import calling, commands, failures
from dagrun.execution.context import Context, Current, context
from dagrun.execution.evaluation import EvaluationError, Evaluator, as_text
from dagrun.execution.secrets import scrub
from dagrun.model.expressions import NULL, Const, Stored, apply, const
from dagrun.model.graph import ITEM_SUFFIX, Gather, Split, owner_of
from dagrun.model.pipeline import Call, Command, Shell, Value, task_name
from dagrun.model.records import Attempt, Failure, StepRecord
from dagrun.model.work import Batch, Order
from dagrun.values import encode, join_encoded

Data = bytes | bytearray


class Refused(PermanentError):
    """The worker was not started to run this."""


class Memo(Protocol):
    def get(self, key: str) -> Data | None: ...
    def put(self, key: str, data: Data, seconds: float) -> None: ...


class Host(Protocol):
    """Where a batch's steps find their inputs and their tasks, and put what a split makes."""

    def fetch(self, order: Order, keys: Sequence[str]) -> Mapping[str, Data]: ...
    def put(self, values: Mapping[str, Data]) -> None: ...
    def task(self, name: str) -> Definition: ...


class Outcome(NamedTuple):
    record: StepRecord
    output: Data | None = None


class _Made(NamedTuple):
    output: Data
    reused: bool = False
    items: int = 0


_NOTHING = nullcontext()


@dataclass
class Performer:
    worker: str
    slot: int
    memo: Memo
    allow_commands: bool = True
    allow_pickle: bool = True
    is_inline: bool = False
    passwords: Sequence[str] = ()
    # Wraps the work of each attempt, as a tracing span does.
    around: Callable[[Batch, Order], AbstractContextManager[object]] | None = None

    def perform(self, batch: Batch, order: Order, host: Host, attempt: Context) -> Outcome:
        started_at, pid = time.time(), os.getpid()
        previous, Current.latest = Current.latest, attempt
        token = Current.here.set(attempt)
        made = error = None
        try:
            try:
                attempt._is_armed = True
                with self.around(batch, order) if self.around else _NOTHING:
                    made = self._work(batch, order, host)
            finally:
                attempt._is_armed = False
        except BaseException as raised:
            error = raised
        if os.getpid() != pid:
            _end_fork(error)
        Current.here.reset(token)
        Current.latest = previous

        ready_at = order.ready_at or started_at
        times = (ready_at, started_at, time.time(), self.worker, self.slot)
        if error or attempt._stop:
            return Outcome(order.ended(self._unsuccessful(order, attempt, error, times)))
        if made is None:
            assert order.work.when is not None
            reason = f"the condition is false: {order.work.when.text}"
            return Outcome(StepRecord("skipped", order.earlier, reason=reason))
        attempts = (*order.earlier, Attempt("succeeded", *times))
        record = StepRecord("succeeded", attempts, made.reused, made.items, flow=attempt._flow)
        return Outcome(record, made.output)

    def cleaned(self, order: Order, failure: Failure) -> Failure:
        message, traceback = (
            failures.storable(scrub(text, order.work, self.passwords))
            for text in (failure.message, failure.traceback)
        )
        return Failure(failure.step, failure.type, message, traceback)

    def _unsuccessful(
        self,
        order: Order,
        attempt: Context,
        error: BaseException | None,
        times: tuple[float, float, float, str, int],
    ) -> Attempt:
        is_ctrl_c = self.is_inline and isinstance(error, KeyboardInterrupt) and not attempt._stop
        if attempt._stop == "cancelled" or is_ctrl_c:
            return Attempt("cancelled", *times)
        failure = failures.describe(order, error) if error else None
        if failure is None or attempt._stop:
            failure = failures.timed_out(order, failure.traceback if failure else "")
        is_permanent = isinstance(error, PermanentError) and not attempt._stop
        return Attempt("failed", *times, self.cleaned(order, failure), is_permanent)

    def _work(self, batch: Batch, order: Order, host: Host) -> _Made | None:
        work, action = order.work, order.work.action
        if isinstance(action, Gather):
            return _Made(self._gather(order, host))
        if isinstance(action, Command | Shell) and not self.allow_commands:
            raise Refused("this worker runs no commands. Start it with --allow-commands.")
        definition = host.task(action.task) if isinstance(action, Call) else None
        evaluator = Evaluator(host.fetch(order, order.inputs), order.frames, self.allow_pickle)
        if work.when and not evaluator.value(work.when.expr):
            return None
        env = {name: as_text(evaluator.value(value)) for name, value in work.env}

        match action:
            case Call():
                assert definition is not None
                made = self._call(batch, order, action, definition, evaluator, env)
            case Command(argv):
                made = self._command(batch, order, _words(evaluator.value(argv)), env)
            case Shell(script):
                made = self._command(batch, order, commands.shell_argv(script), env)
            case Split(items):
                made = self._split(order, evaluator.value(items), host)
            case Value(Const() | Stored() as whole):
                made = _Made(evaluator.encoded(whole))
            case Value(expr):
                made = _Made(self._encode(evaluator.value(expr)))
        if work.cast:
            cast = apply("cast", Const(bytes(made.output)), *map(const, work.cast))
            made = made._replace(output=self._encode(evaluator.value(cast)))
        return made

    def _call(
        self,
        batch: Batch,
        order: Order,
        call: Call,
        definition: Definition,
        evaluator: Evaluator,
        env: Mapping[str, str],
    ) -> _Made:
        args = [evaluator.value(arg) for arg in call.args]
        kwargs = {name: evaluator.value(value) for name, value in call.kwargs}

        def make() -> bytes:
            with calling.environment(env) if env else _NOTHING:
                return self._encode(calling.call(definition, args, kwargs))

        if not order.memoize:
            return _Made(make())
        code = order.version or calling.fingerprint(definition)
        recipe = [task_name(definition.name), code, args, sorted(kwargs.items()), env]
        return self._memoized(batch, order.memoize, recipe, make)

    def _command(
        self, batch: Batch, order: Order, argv: list[str], env: Mapping[str, str]
    ) -> _Made:
        def make() -> bytes:
            return encode(commands.run(argv, env, log_stdout=not self.is_inline))

        if not order.memoize:
            return _Made(make())
        return self._memoized(batch, order.memoize, [argv, order.version, env], make)

    def _memoized(
        self, batch: Batch, seconds: float, recipe: object, make: Callable[[], bytes]
    ) -> _Made:
        key = hashlib.sha256(encode(recipe, allow_pickle=True)).hexdigest()
        if batch.run.reuse and (found := self.memo.get(key)) is not None:
            return _Made(found, reused=True)
        output = make()
        if not context().cancelled:  # a task that was told to stop may have returned early
            self.memo.put(key, output, seconds)
        return _Made(output)

    def _split(self, order: Order, items: object, host: Host) -> _Made:
        if isinstance(items, set | frozenset):
            items = sorted(items, key=repr)
        elif hasattr(items, "to_pylist"):  # an Arrow table, as a data step gives
            items = items.to_pylist()
        if not isinstance(items, list | tuple | range):
            raise EvaluationError(f"for_each takes a list, and was given a {type(items).__name__}.")
        if len(items) > limits.MAP_ITEMS:
            raise EvaluationError(
                f"for_each was given {len(items):,} items, over the limit of "
                f"{limits.MAP_ITEMS:,}. Group them into lists."
            )
        step = owner_of(order.key)
        host.put({f"{step}[{i}]{ITEM_SUFFIX}": self._encode(item) for i, item in enumerate(items)})
        return _Made(NULL.data, items=len(items))

    def _gather(self, order: Order, host: Host) -> bytes:
        filtered = set(order.filtered)
        keys = [f"{order.key}[{i}]" for i in range(order.instances) if i not in filtered]
        outputs = host.fetch(order, keys)
        return join_encoded([outputs[key] for key in keys])

    def _encode(self, value: object) -> bytes:
        return encode(value, allow_pickle=self.allow_pickle)


def _end_fork(error: BaseException | None) -> NoReturn:
    """A process that the task has forked must not go on as if it were the slot."""
    status = (error.code or 0) if isinstance(error, SystemExit) else int(error is not None)
    with suppress(Exception):
        sys.stdout.flush()
    os._exit(status if isinstance(status, int) else 1)


def _words(argv: Any) -> list[str]:
    if not isinstance(argv, list | tuple):
        raise EvaluationError(f"a command is a list, and this is a {type(argv).__name__}.")
    return [as_text(word) for word in argv]

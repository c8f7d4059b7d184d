"""Sending pieces of a batch to a model, here or through an executor."""

from __future__ import annotations

import importlib
import pickle
import re
import uuid
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from functools import cached_property
from typing import Any, Callable, Union

import openturns as ot

from .._typing import Array
from .interrupts import evaluate, guarded, restore_handler
from .shipping import WorkerFault, packed, unpacked

#: The outputs for some points, or why there are none.
Answer = Union[Array, str]

_MOST_PENDING = 4096
#: On a worker, these errors mean that it lacks something, whatever the point.
_LACKING = re.compile(r"name '\w+' is not defined|No module named '|cannot import name '")
_NAMED_POINTS = 4


class Task:
    """The model for one batch. Threads share it; it is only packed if an executor pickles it."""

    def __init__(self, model: ot.Function) -> None:
        self.model = model

    def __call__(self, x: Array) -> Answer:
        return evaluate(self.model, x)

    @cached_property
    def _package(self) -> bytes:
        return packed(self.model)

    def __reduce__(self) -> tuple:
        return _Shipped, (self._package,)


class _Shipped:
    """It is unpacked by the call, so that a fault there comes back as that call's exception."""

    def __init__(self, package: bytes) -> None:
        self._package = package

    def __call__(self, x: Array) -> Answer:
        answer = evaluate(unpacked(self._package), x)
        if isinstance(answer, str) and _LACKING.search(answer):
            raise WorkerFault(f"a worker lacks something that the model needs: {answer}")
        return answer


def _revive(pickled: bytes) -> Task:
    """Pickles of version 0.1 call this."""
    return Task(pickle.loads(pickled))


def _call(task: Task, x: Array, stop: str = "") -> Answer | None:
    """`stop` names an event of Dask: once that is set, no further call begins."""
    return None if stop and _event(stop).is_set() else task(x)


def _event(name: str, client: Any = None) -> Any:
    return importlib.import_module("distributed").Event(name, client=client)


class _Batch:
    """A fault says nothing about a point. It ends the submitting, and is raised once the calls
    under way, which are paid for, have been delivered."""

    def __init__(self, executor: Any, pieces: Sequence[Array], deliver: Callable) -> None:
        self._executor, self._pieces, self._deliver = executor, pieces, deliver
        # Dask would cancel even a call that has begun, so its calls are told to skip instead.
        self._client, self._name = getattr(executor, "_client", None), f"otniss-{uuid.uuid4().hex}"
        self._pending: dict[Future, int] = {}
        self._fault: BaseException | None = None
        self._crash: BaseException | None = None
        self._suspects: list[int] = []

    def _collect(self) -> None:
        for future in wait(self._pending, return_when=FIRST_COMPLETED).done:
            position = self._pending[future]
            if not future.cancelled() and (error := future.exception()) is not None:
                self._crash = self._crash or error
                self._suspects.append(position)
            elif not future.cancelled() and (answer := future.result()) is not None:
                try:
                    self._deliver(position, answer)
                except OSError as full:
                    self._fault = self._fault or full
            del self._pending[future]

    def _drain(self) -> None:
        """Drop the calls that have not begun, and wait for the others."""
        if not self._pending:
            return
        if self._client is not None:
            _event(self._name, self._client).set()
        for future in [] if self._client is not None else reversed(list(self._pending)):
            if future.cancel():
                del self._pending[future]
        while self._pending:
            self._collect()

    def _submit(self, task: Task, position: int) -> None:
        options = (
            {} if self._client is None else {"key": f"{self._name}-{position}", "stop": self._name}
        )
        try:
            future = self._executor.submit(_call, task, self._pieces[position], **options)
        except Exception as error:  # Each kind of executor has its own; it is raised below.
            self._crash = error
        else:
            self._pending[future] = position

    def run(self, task: Task) -> None:
        submitted, total = 0, len(self._pieces)
        try:
            while (self._pending or submitted < total) and not (self._fault or self._crash):
                while submitted < total and len(self._pending) < _MOST_PENDING and not self._crash:
                    self._submit(task, submitted)
                    submitted += 1
                self._collect()
            # The other workers are sound, so their calls are worth having.
            while self._pending and not self._fault and self._killed:
                self._collect()
            self._drain()
        except KeyboardInterrupt:
            self._drain()
            raise
        finally:
            for future in self._pending:
                future.cancel()
            restore_handler()
        if self._fault is not None:
            raise self._fault
        if self._crash is not None:
            raise RuntimeError(
                f"the executor failed{self._where()}: {type(self._crash).__name__}: {self._crash}"
            ) from self._crash

    @property
    def _killed(self) -> bool:
        return type(self._crash).__name__ == "KilledWorker"

    def _where(self) -> str:
        if not self._killed and type(self._crash).__name__ != "BrokenProcessPool":
            return ""
        points = [self._pieces[i][0].tolist() for i in sorted(self._suspects)[:_NAMED_POINTS]]
        return f", as a worker died at or about {' or '.join(map(str, points))}" if points else ""


def dispatch(
    model: ot.Function,
    pieces: Sequence[Array],
    executor: Executor | None,
    deliver: Callable[[int, Answer], None],
) -> None:
    """`deliver` gets the position and the answer of each piece, as it completes. It raises an
    OSError if no further call can be kept."""
    with guarded():
        if executor is not None:
            _Batch(executor, pieces, deliver).run(Task(model))
            return
        for position, piece in enumerate(pieces):
            deliver(position, evaluate(model, piece))

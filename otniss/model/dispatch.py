"""Sending pieces of a batch to a model, here or through an executor."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from functools import cached_property, lru_cache
from typing import Union

import openturns as ot

from .._typing import Array
from .interrupts import evaluate, restore_handler

#: The outputs for some points, or why there are none.
Answer = Union[Array, str]

_MOST_PENDING = 4096


class Task:
    """The model as workers get it. OpenTURNS pickles slowly, so that is done once at each end."""

    def __init__(self, model: ot.Function) -> None:
        self.model = model

    def __call__(self, x: Array) -> Answer:
        return evaluate(self.model, x)

    @cached_property
    def _pickled(self) -> bytes:
        try:
            return pickle.dumps(self.model)
        except Exception as error:
            raise TypeError(
                "the model cannot be pickled for the workers: define it at the top of a module, "
                f"or install dill, as the extra 'dask' does ({error})"
            ) from error

    def __reduce__(self) -> tuple:
        return _revive, (self._pickled,)


@lru_cache(maxsize=8)
def _revive(pickled: bytes) -> Task:
    task = Task(pickle.loads(pickled))
    task._pickled = pickled  # noqa: SLF001
    return task


def _call(task: Task, x: Array) -> Answer:
    return task(x)


def answers(
    task: Task, pieces: Sequence[Array], executor: Executor | None
) -> Iterator[tuple[int, Answer]]:
    """The position and the answer of each piece, as it completes.

    A fault of the executor itself says nothing about a point: it is raised, once the calls that
    can still finish have been handed over.
    """
    if executor is None:
        yield from enumerate(map(task, pieces))
        return
    pending: dict[Future, int] = {}
    submitted, fault = 0, None
    try:
        while pending or (submitted < len(pieces) and fault is None):
            while fault is None and submitted < len(pieces) and len(pending) < _MOST_PENDING:
                try:
                    pending[executor.submit(_call, task, pieces[submitted])] = submitted
                except Exception as error:
                    fault = error
                submitted += 1
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                position = pending.pop(future)
                try:
                    answer = future.result()
                except Exception as error:
                    fault = fault or error
                else:
                    yield position, answer
    except KeyboardInterrupt:
        # Calls that have not begun are dropped; those under way are paid for, so wait for them.
        running = [future for future in pending if not future.cancel()]
        for future in running:
            if future.exception() is None:
                yield pending[future], future.result()
        raise
    finally:
        for future in pending:
            future.cancel()
        restore_handler()
    if fault is not None:
        raise RuntimeError(f"the executor failed: {type(fault).__name__}: {fault}") from fault

"""The Python objects inside an OpenTURNS function: taking them out, and putting others in.

OpenTURNS has no getter for them, but it hands each to ``dumps`` when it is saved.
"""

from __future__ import annotations

import importlib
import importlib.util
import pickle
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import openturns as ot

from .._compat import is_python_marginal
from .._openturns import python_object

_DUMPS = pickle.dumps
_LOCK = threading.RLock()
_PARTS: ContextVar[Sequence[Any]] = ContextVar("parts")


def _part(index: int) -> Any:
    return _PARTS.get()[index]


class _Token:
    def __init__(self, index: int) -> None:
        self._index = index

    def __reduce__(self) -> tuple:
        return _part, (self._index,)


@contextmanager
def leaving_gaps() -> Iterator[list[Any]]:
    """Within, OpenTURNS saves a numbered gap for each Python object, which joins the list."""
    module: Any = importlib.import_module("dill" if importlib.util.find_spec("dill") else "pickle")
    parts: list[Any] = []
    with _LOCK:
        dumps, thread = module.dumps, threading.get_ident()

        def leaving_a_gap(value: Any, *arguments: Any, **options: Any) -> bytes:
            if threading.get_ident() != thread:
                return dumps(value, *arguments, **options)
            parts.append(value)
            return _DUMPS(_Token(len(parts) - 1))

        module.dumps = leaving_a_gap
        try:
            yield parts
        finally:
            module.dumps = dumps


@contextmanager
def filling_gaps(parts: Sequence[Any]) -> Iterator[None]:
    """Within, OpenTURNS loads these objects into the gaps."""
    token = _PARTS.set(parts)
    try:
        yield
    finally:
        _PARTS.reset(token)


def taken_apart(function: ot.Function) -> tuple[bytes, list[Any]]:
    """The function's frame, pickled with a numbered gap for each Python object; and the objects."""
    with leaving_gaps() as parts:
        return _DUMPS(ot.Function(function)), parts


def put_together(frame: bytes, parts: Sequence[Any]) -> ot.Function:
    with filling_gaps(parts):
        return pickle.loads(frame)


def marginal_of(function: ot.Function) -> tuple[Any, list[int]] | None:
    """If it only picks outputs of a Python model: that model, and their positions.

    This is a hundred times faster than taking the function apart.
    """
    evaluation = function.getEvaluation()
    if not is_python_marginal(evaluation):
        return None
    model = python_object(evaluation.getInputDimension, ot.OpenTURNSPythonFunction)
    if model is None:
        return None
    return model, list(evaluation.getImplementation().getIndices())


def parts_of(function: ot.Function) -> list[Any]:
    if marginal := marginal_of(function):
        return [marginal[0]]
    return taken_apart(function)[1]

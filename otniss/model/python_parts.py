"""The Python models inside an OpenTURNS function, and stand-ins for them.

The Python objects inside an OpenTURNS function: taking them out, and putting others in.

OpenTURNS has no getter for them, but it hands each to ``dumps`` when it is saved.
"""

from __future__ import annotations

import copy
import hashlib
import importlib
import importlib.util
import io
import math
import pickle
import threading
import types
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Callable

import numpy as np
import openturns as ot

from .._arrays import Array, Values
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


_KINDS = (
    ot.OpenTURNSPythonFunction,
    ot.OpenTURNSPythonPointToFieldFunction,
    ot.OpenTURNSPythonFieldToPointFunction,
    ot.OpenTURNSPythonFieldFunction,
)


def is_model(part: Any) -> bool:
    return isinstance(part, _KINDS)


def _shape(model: Any, side: str) -> tuple[int, ...]:
    """Of one "Input" or "Output": a point, or a field with a row for each vertex."""
    dimension = getattr(model, f"get{side}Dimension")()
    if hasattr(model, f"get{side}Mesh") and not isinstance(model, ot.OpenTURNSPythonFunction):
        return getattr(model, f"get{side}Mesh")().getVerticesNumber(), dimension
    return (dimension,)


def output_size(model: Any) -> int:
    return math.prod(_shape(model, "Output"))


def on_rows(model: Any) -> ot.Function:
    """The model, with each field flattened to one row."""
    if isinstance(model, ot.OpenTURNSPythonFunction):
        return ot.Function(model)
    # OpenTURNS too calls a copy, so the original keeps its identity whatever a call changes.
    own, shape = copy.deepcopy(model), _shape(model, "Input")

    def flattened(row: Values) -> Array:
        argument = ot.Sample(np.reshape(row, shape)) if len(shape) == 2 else ot.Point(row)
        return np.array(own._exec(argument), dtype=float).ravel()  # noqa: SLF001

    return ot.PythonFunction(math.prod(shape), output_size(model), flattened)


class StandIn:
    """Takes a Python model's place inside an OpenTURNS function. `answer` maps rows to rows."""

    def __init__(self, model: Any, answer: Callable[[Array], Array]) -> None:
        self._model, self._answer, self._shape = model, answer, _shape(model, "Output")

    def __deepcopy__(self, memo: dict) -> StandIn:
        return self

    def __getattr__(self, name: str) -> Any:
        """The dimensions, descriptions and meshes are the model's."""
        if not name.startswith("get"):
            raise AttributeError(name)
        return getattr(self._model, name)

    def _exec(self, argument: Values) -> list:
        row = np.array(argument, dtype=float).reshape(1, -1)
        return self._answer(row).reshape(self._shape).tolist()

    __call__ = _exec

    def _exec_sample(self, sample: Values) -> Array:
        return np.ascontiguousarray(self._answer(np.array(sample, dtype=float)))


def _marker(*contents: Any) -> None:
    """Stands in a pickle for an object that is told by its contents or its address."""


class _Fingerprinter(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if value is _marker:
            return NotImplemented
        code = isinstance(value, (types.FunctionType, types.ModuleType, type))
        if code or getattr(value, "shared_by_copies", False) is True:
            return _marker, (id(value),)
        # OpenTURNS' own pickles of equal objects differ.
        if isinstance(value, ot.Mesh):
            return _marker, (value.getVertices(), repr(value.getSimplices()))
        if isinstance(value, (ot.Point, ot.Sample, ot.Matrix, ot.Indices)):
            return _marker, (type(value), np.array(value))
        if isinstance(value, ot.Description):
            return _marker, tuple(value)
        if isinstance(value, (ot.Distribution, ot.DistributionImplementation)):
            return _marker, (repr(value), value.getParameter())
        if isinstance(value, ot.Function):
            return _marker, (repr(value.getEvaluation()), value.getParameter(), parts_of(value))
        return NotImplemented


def identity(model: Any) -> bytes:
    """OpenTURNS copies a Python model deeply. The copies share their code and equal state."""
    stream = io.BytesIO()
    pickler = _Fingerprinter(stream)
    pickler.fast = True  # Equal strings give equal bytes, whether or not they are one object.
    try:
        pickler.dump(model)
    # Some versions of OpenTURNS raise a RuntimeError for a model inside that they cannot pickle.
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, RuntimeError):
        return str(id(model)).encode()
    return hashlib.sha256(stream.getvalue()).digest()

"""The Python objects inside an OpenTURNS function: finding them, and putting others in their place.

A composed function holds its Python models, here called its *parts*, but has no getter for them.
They only show when the function is saved, as OpenTURNS then passes each to ``dill.dumps``. So a
function is taken apart by saving it with a placeholder for each part, which gives its *skeleton*.
It is put together by loading the skeleton, with any objects for the placeholders.
"""

from __future__ import annotations

import copy
import hashlib
import io
import math
import pickle
import sys
import types
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, Callable, TypeVar

import dill
import numpy as np
import openturns as ot

from .._arrays import Array, Values
from .._compat import is_python_marginal
from .._openturns import python_object

T = TypeVar("T")

_MODEL_CLASSES = (
    ot.OpenTURNSPythonFunction,
    ot.OpenTURNSPythonPointToFieldFunction,
    ot.OpenTURNSPythonFieldToPointFunction,
    ot.OpenTURNSPythonFieldFunction,
)
#: While a skeleton is loaded: the objects that its placeholders stand for.
_PARTS: ContextVar[Sequence[Any]] = ContextVar("parts")


def _part(index: int) -> Any:
    return _PARTS.get()[index]


class _Placeholder:
    """Unpickles as the part with this index."""

    def __init__(self, index: int) -> None:
        self._index = index

    def __reduce__(self) -> tuple:
        return _part, (self._index,)


def save_without_parts(save: Callable[[], T]) -> tuple[T, list[Any]]:
    """Call `save`, which saves an OpenTURNS object; return its result, and the parts left out.

    Reading the parts back from the saved file would not do. That gives copies, which have lost
    their executor and any state that they share, and it fails for a model that cannot be pickled,
    such as one that holds a connection to its solver.
    """
    parts: list[Any] = []

    def swap_argument(frame: types.FrameType, event: str, value: Any) -> None:
        if event == "call" and frame.f_code is dill.dumps.__code__:
            arguments = frame.f_locals
            parts.append(arguments["obj"])
            arguments["obj"] = _Placeholder(len(parts) - 1)

    # A profile hook only acts on its own thread, so no other user of dill or profiler is affected.
    with ThreadPoolExecutor(1, initializer=sys.setprofile, initargs=(swap_argument,)) as thread:
        return thread.submit(save).result(), parts


def load_with_parts(load: Callable[[], T], parts: Sequence[Any]) -> T:
    """Call `load`, which loads what `save_without_parts` saved, with these parts."""
    token = _PARTS.set(parts)
    try:
        return load()
    finally:
        _PARTS.reset(token)


def take_apart(function: ot.Function) -> tuple[bytes, list[Any]]:
    """The skeleton of a function, and its parts."""
    plain = ot.Function(function)  # A subclass may pickle in its own way.
    return save_without_parts(lambda: pickle.dumps(plain))


def put_together(skeleton: bytes, parts: Sequence[Any]) -> ot.Function:
    return load_with_parts(lambda: pickle.loads(skeleton), parts)


def marginal_of(function: ot.Function) -> tuple[Any, list[int]] | None:
    """If the function only picks outputs of a Python model: that model, and their indices.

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
    return take_apart(function)[1]


def is_model(part: Any) -> bool:
    """Whether a part is a Python model, rather than a gradient or a helper of OpenTURNS."""
    return isinstance(part, _MODEL_CLASSES)


def _shape(model: Any, side: str) -> tuple[int, ...]:
    """The shape of a model's "Input" or "Output": a point, or a field with a row a vertex."""
    dimension = getattr(model, f"get{side}Dimension")()
    if hasattr(model, f"get{side}Mesh") and not isinstance(model, ot.OpenTURNSPythonFunction):
        return getattr(model, f"get{side}Mesh")().getVerticesNumber(), dimension
    return (dimension,)


def output_size(model: Any) -> int:
    return math.prod(_shape(model, "Output"))


def as_point_function(model: Any) -> ot.Function:
    """A Python model as a function of points: each field is flattened to one."""
    if isinstance(model, ot.OpenTURNSPythonFunction):
        return ot.Function(model)
    # Call a copy, as OpenTURNS does, so that a call cannot change the original's fingerprint.
    private = copy.deepcopy(model)
    shape = _shape(model, "Input")

    def flattened(row: Values) -> Array:
        argument = ot.Sample(np.reshape(row, shape)) if len(shape) == 2 else ot.Point(row)
        return np.array(private._exec(argument), dtype=float).ravel()  # noqa: SLF001

    return ot.PythonFunction(math.prod(shape), output_size(model), flattened)


class StandIn:
    """Takes a Python model's place inside an OpenTURNS function. `answer` maps rows to rows."""

    def __init__(self, model: Any, answer: Callable[[Array], Array]) -> None:
        self._model = model
        self._answer = answer
        self._shape = _shape(model, "Output")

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
    """Stands in a fingerprint for an object that is identified by `contents`. Never called."""


class _Fingerprinter(pickle.Pickler):
    """Pickles code by its address, and data by its value."""

    def reducer_override(self, value: Any) -> Any:
        if value is _marker:
            return NotImplemented
        is_code = isinstance(value, (types.FunctionType, types.ModuleType, type))
        if is_code or getattr(value, "shared_by_copies", False) is True:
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


def fingerprint(model: Any) -> bytes:
    """Bytes that are equal for the deep copies that OpenTURNS makes of one Python model.

    Such copies share their code and have equal state. A model that cannot be pickled only
    matches itself.
    """
    stream = io.BytesIO()
    pickler = _Fingerprinter(stream)
    pickler.fast = True  # Equal strings give equal bytes, whether or not they are one object.
    try:
        pickler.dump(model)
    # Some versions of OpenTURNS raise a RuntimeError for a model inside that they cannot pickle.
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, RuntimeError):
        return str(id(model)).encode()
    return hashlib.sha256(stream.getvalue()).digest()

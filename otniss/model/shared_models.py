"""Members of an event that come from one model, however the user took its outputs apart.

Each member is rebuilt with a stand-in for the Python model inside it. The model is then called
once a point, and the stand-in hands its outputs to every member.
"""

from __future__ import annotations

import io
import pickle
import types
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openturns as ot

from .._typing import Array, Values
from .interrupts import evaluate
from .journal import key_of
from .python_parts import put_together, taken_apart


class _StandIn(ot.OpenTURNSPythonFunction):
    def __init__(self, original: Any, asked: list) -> None:
        super().__init__(original.getInputDimension(), original.getOutputDimension())
        self.original, self._asked = original, asked
        self.known: dict[bytes, Array] | None = None

    def __deepcopy__(self, memo: dict) -> _StandIn:
        return self

    def _exec(self, point: Values) -> list[float]:
        return self._exec_sample([point])[0].tolist()

    def _exec_sample(self, sample: Values) -> Array:
        x = np.array(sample, dtype=float).reshape(len(sample), -1)
        if self.known is not None:
            return np.array([self.known[key_of(row)] for row in x])
        self._asked.append((self.original, x))
        return np.ones((len(x), self.getOutputDimension()))


def _identity(model: Any) -> bytes:
    """OpenTURNS copies a Python model deeply. The copies share their code and equal state."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            shared = isinstance(value, (types.FunctionType, types.ModuleType, type))
            return (
                id(value) if shared or getattr(value, "shared_by_copies", False) is True else None
            )

    stream = io.BytesIO()
    pickler = Pickler(stream)
    pickler.fast = True  # Equal strings give equal bytes, whether or not they are one object.
    try:
        pickler.dump(model)
    # Some versions of OpenTURNS raise a RuntimeError for a model inside that they cannot pickle.
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, RuntimeError):
        return str(id(model)).encode()
    return stream.getvalue()


@dataclass
class Member:
    """`model` is the costly part of `function`, and takes the same inputs.

    Members with equal `key` share it. A key of None says that there is no Python model inside.
    """

    function: ot.Function
    model: ot.Function
    key: Any
    _stand_in: _StandIn | None = None

    def prepare(self, x: Array, outputs: Array) -> None:
        """Let `function` answer at these points from the model's outputs."""
        if self._stand_in is not None:
            self._stand_in.known = dict(zip(map(key_of, x), outputs))


def whole(function: ot.Function) -> Member:
    # Copies of a function share its id; equality would not do, as all Python ones are equal.
    return Member(function, function, function.getId())


def _traced(function: ot.Function, probe: Array) -> Member:
    text = repr(function.getEvaluation())
    if "class=PythonEvaluation" not in text:
        return Member(
            function, function, None if text.startswith("class=Symbolic") else function.getId()
        )
    frame, parts = taken_apart(function)
    asked: list[tuple[Any, Array]] = []
    models = [isinstance(part, ot.OpenTURNSPythonFunction) for part in parts]
    dry = [_StandIn(part, asked) if model else part for part, model in zip(parts, models)]
    evaluate(put_together(frame, dry), probe[None])
    # A function that remembers its calls must see them itself.
    if not asked or not np.array_equal(asked[0][1], probe[None]) or "class=Memoize" in text:
        return whole(function)
    key, stand_in = _identity(asked[0][0]), _StandIn(asked[0][0], [])
    if any(_identity(model) == key and not np.array_equal(x, probe[None]) for model, x in asked):
        return whole(function)
    parts = [
        stand_in if model and _identity(part) == key else part for part, model in zip(parts, models)
    ]
    return Member(put_together(frame, parts), ot.Function(stand_in.original), key, stand_in)


def traced(functions: Sequence[ot.Function]) -> list[Member]:
    """No model is called."""
    probe, members = np.sqrt(np.arange(functions[0].getInputDimension()) + 2.5), {}
    for function in functions:
        if function.getId() not in members:
            members[function.getId()] = _traced(function, probe)
    return [members[function.getId()] for function in functions]

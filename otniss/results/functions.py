"""NumPy callables as OpenTURNS functions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Callable

import numpy as np
import openturns as ot

from .._typing import Array, Values


def as_function(
    evaluate: Callable[[Array], Array],
    inputs: Sequence[str],
    output: str,
    gradient: Callable[[Array], Array] | None = None,
) -> ot.Function:
    """`evaluate` maps rows to one value each; `gradient` maps one point to its slopes."""
    size = len(inputs)

    def on_sample(sample: Values) -> Array:
        rows = np.array(sample, dtype=float) if size else np.empty((len(sample), 0))
        return np.ascontiguousarray(evaluate(rows.reshape(len(sample), size))[:, None])

    def on_point(point: Values) -> list[float]:
        return on_sample([point])[0].tolist()

    def slopes(point: Values) -> list[list[float]]:
        assert gradient is not None
        return gradient(np.array(point, dtype=float))[:, None].tolist()

    function = ot.PythonFunction(size, 1, on_point, on_sample, slopes if gradient else None)
    function.setInputDescription(list(inputs))
    function.setOutputDescription([output])
    return function


def as_interval(low: Array, high: Array) -> ot.Interval:
    return ot.Interval(ot.Point(np.ravel(low).tolist()), ot.Point(np.ravel(high).tolist()))

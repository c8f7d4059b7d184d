"""What the solvers share: the assembly of bars, and the wrapping of a solver as a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
import openturns as ot

from .._typing import Array, Values


def bar_stiffness(nodes: Array, bars: Iterable[Sequence[int]]) -> Array:
    """The stiffness matrix of pin-jointed bars with E A = 1, its unknowns ordered node by node."""
    stiffness = np.zeros((nodes.size, nodes.size))
    for start, end in bars:
        span = nodes[end] - nodes[start]
        length = np.linalg.norm(span)
        stretch = np.zeros(nodes.shape)
        stretch[start], stretch[end] = -span / length, span / length
        stiffness += np.outer(stretch, stretch) / length
    return stiffness


def solver_model(
    solver: Callable[[Array], Array], inputs: Iterable[str], output: str, block_size: int
) -> ot.Function:
    """A model that hands at most `block_size` rows at a time to a solver of one value a row."""
    names = list(inputs)
    evaluate = partial(_solve_in_blocks, solver, block_size)
    model = ot.PythonFunction(len(names), 1, func_sample=evaluate)
    model.setInputDescription(names)
    model.setOutputDescription([output])
    return model


def _solve_in_blocks(solver: Callable[[Array], Array], block_size: int, sample: Values) -> Array:
    points = np.asarray(sample, dtype=float)
    outputs = np.empty((len(points), 1))
    for start in range(0, len(points), block_size):
        block = slice(start, start + block_size)
        outputs[block, 0] = solver(points[block])
    return outputs

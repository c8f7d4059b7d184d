"""A basis for a stationed parameter, along which Q may have a peak too narrow for polynomials."""

from __future__ import annotations

import numpy as np

from ..._arrays import placed
from ..._typing import Array
from ...parameters.space import ParameterSpace
from ..quantity import Quantity

_NODES, _SLICES, _MOST_SHAPES, _SLIGHT = 400, 16, 5, 3e-3


class Shapes:
    """The leading shapes of Q's slices along the parameter, then polynomials; all orthonormal.

    `sizes` are those of the constant and of each shape, in the slices.
    """

    def __init__(
        self, quantity: Quantity, space: ParameterSpace, index: int, anchors: Array, count: int
    ) -> None:
        self._nodes = space.parameters[index].quantile((np.arange(_NODES) + 0.5) / _NODES)
        slices = np.array(
            [
                quantity.weights.evaluate(
                    quantity.value, placed(anchor, [index], self._nodes[:, None])
                )
                for anchor in anchors[:_SLICES]
            ]
        )
        means = slices.mean(axis=1, keepdims=True)
        _, sizes, shapes = np.linalg.svd(slices - means, full_matrices=False)
        kept = min(int((sizes > _SLIGHT * sizes[0]).sum()), _MOST_SHAPES)
        self.sizes = np.r_[np.linalg.norm(means) * np.sqrt(_NODES), sizes[:kept]]
        polynomials = space.measures[index].polynomials(self._nodes, count)
        rows = np.vstack([polynomials[:1], shapes[:kept], polynomials[1:]])[: count + 1]
        self._table = np.linalg.qr(rows.T)[0].T * np.sqrt(_NODES)
        self._table[0] = 1

    def polynomials(self, values: Array, degree: int) -> Array:
        """As `Measure.polynomials`. The ends go on straight."""
        rows = np.clip(np.searchsorted(self._nodes, values) - 1, 0, _NODES - 2)
        shares = (values - self._nodes[rows]) / np.diff(self._nodes)[rows]
        table = self._table[: degree + 1]
        return table[:, rows] * (1 - shares) + table[:, rows + 1] * shares

"""A polynomial chaos expansion of Q, for when its weights are no product of small blocks."""

from __future__ import annotations

import heapq
from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve

from ..._arrays import Array, placed
from ...densities.density import fixed_points
from ...laws.parameters import Measure
from ...laws.space import ParameterSpace
from ..quantities import Quantity
from .anchors import square
from .variances import POOLS, Totals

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


MOST_PARAMETERS = 300
_HIGHEST_DEGREE = 10
_POINTS_A_TERM = 4


def _leading_terms(steps: Array, count: int) -> Array:
    """The degrees of the largest terms, a row each. One more degree of parameter i, from degree k,
    makes a term smaller by the factor steps[i, k]."""
    size = len(steps)
    chosen = [
        tuple(row)
        for row in np.vstack([np.zeros(size), np.eye(size), 2 * np.eye(size)]).astype(int)
    ]
    known, seen, queue = set(chosen), {chosen[0]}, [(-1.0, chosen[0])]
    while queue and len(chosen) < count:
        worth, degrees = heapq.heappop(queue)
        if degrees not in known:
            chosen.append(degrees)
        for i, degree in enumerate(degrees):
            higher = (*degrees[:i], degree + 1, *degrees[i + 1 :])
            if steps[i, degree] and higher not in seen:
                seen.add(higher)
                heapq.heappush(queue, (worth * steps[i, degree], higher))
    return np.array(chosen)


class Chaos:
    """Least squares on well-spread values of θ, for each pool's part of Q."""

    def __init__(self, quantity: Quantity, space: ParameterSpace) -> None:
        if len(space.imprecise) > MOST_PARAMETERS:
            raise ValueError(
                f"this decomposition needs a chaos expansion, which is limited to "
                f"{MOST_PARAMETERS} parameters, not {len(space.imprecise)}"
            )
        self._space, self._fitted = space, bool(quantity.stationed)
        pooled = quantity.pooled(POOLS)
        cheap = pooled.weights.points.size < 100_000
        count = 4096 if len(space.imprecise) > 60 or (cheap and len(space.imprecise) > 4) else 1024
        count = min(count, 2048) if quantity.stationed and len(space.imprecise) <= 60 else count
        thetas = space.quantiles(fixed_points(count, len(space.imprecise)))
        shapes = {
            i: Shapes(quantity, space, i, thetas, _HIGHEST_DEGREE)
            for i in quantity.stationed
            if i in space.imprecise
        }
        self._bases: dict[int, Measure | Shapes] = {**space.measures, **shapes}
        parts = pooled.weights.evaluate(pooled.all_totals, thetas)
        values = parts.sum(axis=1)
        self._fit(_leading_terms(np.zeros((len(space.imprecise), 1)), 0), thetas, parts)
        shares = np.maximum(self.first_variances()[:, 0], 0) + 1e-300
        spread = values.std() / max(values.mean(), 1e-300) if quantity.logarithmic else 0.3
        decay = np.clip(spread, 0.1, 0.9) * np.maximum(np.sqrt(shares / shares.sum()), 0.03)
        degrees = np.arange(_HIGHEST_DEGREE + 1)
        steps = np.where(degrees < _HIGHEST_DEGREE, decay[:, None] / np.sqrt(degrees + 1), 0)
        for i, basis in shapes.items():
            row, ratios = (
                steps[space.imprecise.index(i)],
                basis.sizes[1:] / (basis.sizes[:-1] + 1e-300),
            )
            row[: len(ratios)] = np.clip(ratios, row[: len(ratios)], 0.95)
        for i in set(space.choices) & set(
            space.imprecise
        ):  # No family lies nearer to one than another.
            steps[space.imprecise.index(i)] = 0.95 * (degrees < space.measures[i].degree)
        self._fit(_leading_terms(steps, count // _POINTS_A_TERM), thetas, parts)

    def _basis(self, degrees: Array, thetas: Array) -> Array:
        basis = np.ones((len(degrees), len(thetas)))
        for i, column in zip(self._space.imprecise, degrees.T):
            table = self._bases[i].polynomials(thetas[:, i], column.max(initial=0))
            basis[column > 0] *= table[column[column > 0]]
        return basis

    def _fit(self, degrees: Array, thetas: Array, parts: Array) -> None:
        most = [self._space.measures[i].degree for i in self._space.imprecise]
        basis = self._basis(degrees := degrees[(degrees <= most).all(axis=1)], thetas)
        # High degrees are barely sampled in the tails of a distribution: hold them near zero.
        ridge = np.diag(1e-6 * len(thetas) * np.maximum(degrees.sum(axis=1) - 2, 0) ** 4)
        self._degrees = degrees
        self._coefficients = solve(basis @ basis.T + ridge, basis @ parts, assume_a="pos").T
        self._spare = len(thetas) - len(degrees)
        self._residual = square(parts.T - self._coefficients @ basis, np.array(1 / self._spare))

    def conditional(self, fixed: Sequence[int], thetas: Array) -> Array:
        others = [column for column, i in enumerate(self._space.imprecise) if i not in fixed]
        kept = ~self._degrees[:, others].any(axis=1)
        return self._coefficients[:, kept] @ self._basis(self._degrees[kept], thetas)

    def _variance(self, terms: Array) -> Array:
        coefficients = self._coefficients[:, terms]
        variances = square(coefficients, np.array(1.0))
        # A fit's error spreads the pools without being in their sum, so it is no bias to take off.
        return variances + self._fitted * ((coefficients.sum(axis=0) ** 2).sum() - variances[0])

    def _by_parameter(self, order: int | None) -> Array:
        active = self._degrees > 0
        wanted = True if order is None else active.sum(axis=1) == order
        rows = [self._variance(column & wanted) for column in active.T]
        return np.array(rows).reshape(len(rows), len(self._coefficients) + 1)

    def first_variances(self) -> Array:
        return self._by_parameter(1)

    def second_variances(self) -> Array:
        active = self._degrees > 0
        variances = np.zeros((active.shape[1], active.shape[1], len(self._coefficients) + 1))
        for term in np.flatnonzero(active.sum(axis=1) == 2):
            i, j = np.flatnonzero(active[term])
            variances[i, j] += self._variance(np.array([term]))
        return variances + variances.transpose(1, 0, 2)

    def totals(self) -> Totals:
        """What the expansion leaves out may belong to any parameter, and counts as error."""
        explained, residual = self._variance(self._degrees.sum(axis=1) > 0), abs(self._residual[0])
        error = residual / 2 + 2 * np.sqrt(abs(explained[0]) * residual / self._spare)
        return Totals(explained + self._residual, self._by_parameter(None), error, error)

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
from .quadrature import POOLS, square
from .variances import Totals

#: The most imprecise parameters.
_MAX_PARAMETERS = 300
#: The highest degree in one parameter.
_MAX_DEGREE = 10
#: The number of values of θ for each term of the expansion.
_POINTS_PER_TERM = 4
#: The number of nodes in the table of a `_ShapeBasis`.
_SHAPE_NODES = 400
#: The number of slices of Q from which its shapes are taken.
_SLICES = 16
#: The most shapes in that basis.
_MAX_SHAPES = 5
#: The least singular value of a shape, as a share of the largest.
_MIN_SHAPE_SIZE = 3e-3


class _ShapeBasis:
    """An orthonormal basis in a parameter along which Q is fitted, and may be far from polynomial.

    After the constant come the leading singular vectors of Q's slices along that parameter, and
    then polynomials. `sizes` are the norms of the constant and of each shape in those slices.
    """

    def __init__(
        self, quantity: Quantity, space: ParameterSpace, index: int, thetas: Array
    ) -> None:
        nodes = space.parameters[index].quantile((np.arange(_SHAPE_NODES) + 0.5) / _SHAPE_NODES)
        lines = [placed(theta, [index], nodes[:, None]) for theta in thetas[:_SLICES]]
        slices = np.array([quantity.weights.evaluate(quantity.value, line) for line in lines])
        means = slices.mean(axis=1, keepdims=True)
        _, sizes, shapes = np.linalg.svd(slices - means, full_matrices=False)
        kept = min(int((sizes > _MIN_SHAPE_SIZE * sizes[0]).sum()), _MAX_SHAPES)
        self.sizes = np.r_[np.linalg.norm(means) * np.sqrt(_SHAPE_NODES), sizes[:kept]]
        polynomials = space.measures[index].polynomials(nodes, _MAX_DEGREE)
        rows = np.vstack([polynomials[:1], shapes[:kept], polynomials[1:]])[: _MAX_DEGREE + 1]
        self._nodes = nodes
        self._table = np.linalg.qr(rows.T)[0].T * np.sqrt(_SHAPE_NODES)
        self._table[0] = 1

    def polynomials(self, values: Array, degree: int) -> Array:
        """As `Measure.polynomials`, by linear interpolation and extrapolation."""
        rows = np.clip(np.searchsorted(self._nodes, values) - 1, 0, _SHAPE_NODES - 2)
        shares = (values - self._nodes[rows]) / np.diff(self._nodes)[rows]
        table = self._table[: degree + 1]
        return table[:, rows] * (1 - shares) + table[:, rows + 1] * shares


def _main_terms(size: int) -> Array:
    """The degrees of the constant, and of each parameter's linear and quadratic term."""
    return np.vstack([np.zeros(size), np.eye(size), 2 * np.eye(size)]).astype(int)


def _leading_terms(decays: Array, count: int) -> Array:
    """The degrees of the main terms and of the largest others, `count` in all, a row each.

    One more degree of parameter i, from degree k, multiplies a term's size by decays[i, k].
    """
    chosen = [tuple(row) for row in _main_terms(len(decays))]
    main = set(chosen)
    seen = {chosen[0]}
    queue = [(-1.0, chosen[0])]  # Sizes are negated, so that the largest comes first.
    while queue and len(chosen) < count:
        size, degrees = heapq.heappop(queue)
        if degrees not in main:
            chosen.append(degrees)
        for i, degree in enumerate(degrees):
            higher = (*degrees[:i], degree + 1, *degrees[i + 1 :])
            if decays[i, degree] and higher not in seen:
                seen.add(higher)
                heapq.heappush(queue, (size * decays[i, degree], higher))
    return np.array(chosen)


def _design_size(quantity: Quantity, parameters: int) -> int:
    """The number of values of θ to fit to: more for more parameters, if Q is cheap."""
    if parameters > 60:
        return 4096
    if parameters > 4 and quantity.weights.points.size < 100_000:
        return 2048 if quantity.fitted_along else 4096
    return 1024


class Chaos:
    """Least squares on well-spread values of θ, for each pool's part of Q.

    A first fit without interactions shows which parameters matter, and so which terms to take.
    """

    def __init__(self, quantity: Quantity, space: ParameterSpace) -> None:
        size = len(space.imprecise)
        if size > _MAX_PARAMETERS:
            raise ValueError(
                f"this decomposition needs a chaos expansion, which is limited to "
                f"{_MAX_PARAMETERS} parameters, not {size}"
            )
        self._space = space
        self._is_fitted = bool(quantity.fitted_along)
        pooled = quantity.pooled(POOLS)
        thetas = space.quantiles(fixed_points(_design_size(pooled, size), size))
        self._bases: dict[int, Measure | _ShapeBasis] = {**space.measures}
        for i in set(quantity.fitted_along) & set(space.imprecise):
            self._bases[i] = _ShapeBasis(quantity, space, i, thetas)
        parts = pooled.weights.evaluate(pooled.unit_totals, thetas)
        self._fit(_main_terms(size), thetas, parts)
        values = parts.sum(axis=1)
        variation = values.std() / max(values.mean(), 1e-300) if quantity.logarithmic else 0.3
        terms = _leading_terms(self._decays(variation), len(thetas) // _POINTS_PER_TERM)
        self._fit(terms, thetas, parts)

    def _decays(self, variation: float) -> Array:
        """For `_leading_terms`: those of an exponential with this coefficient of variation."""
        variances = np.maximum(self.first_variances()[:, 0], 0) + 1e-300
        rates = np.clip(variation, 0.1, 0.9) * np.maximum(
            np.sqrt(variances / variances.sum()), 0.03
        )
        degrees = np.arange(_MAX_DEGREE + 1)
        decays = np.where(degrees < _MAX_DEGREE, rates[:, None] / np.sqrt(degrees + 1), 0)
        for i, row in zip(self._space.imprecise, decays):
            basis = self._bases[i]
            if i in self._space.choices:  # Families have no order, so no degree matters less.
                row[:] = 0.95 * (degrees < self._space.measures[i].degree)
            elif isinstance(basis, _ShapeBasis):
                ratios = basis.sizes[1:] / (basis.sizes[:-1] + 1e-300)
                row[: len(ratios)] = np.clip(ratios, row[: len(ratios)], 0.95)
        return decays

    def _basis(self, degrees: Array, thetas: Array) -> Array:
        """As (terms, θ)."""
        basis = np.ones((len(degrees), len(thetas)))
        for i, column in zip(self._space.imprecise, degrees.T):
            table = self._bases[i].polynomials(thetas[:, i], column.max(initial=0))
            basis[column > 0] *= table[column[column > 0]]
        return basis

    def _fit(self, degrees: Array, thetas: Array, parts: Array) -> None:
        highest = [self._space.measures[i].degree for i in self._space.imprecise]
        self._degrees = degrees[(degrees <= highest).all(axis=1)]
        basis = self._basis(self._degrees, thetas)
        # High degrees are barely sampled in the tails of a distribution: hold them near zero.
        ridge = np.diag(1e-6 * len(thetas) * np.maximum(self._degrees.sum(axis=1) - 2, 0) ** 4)
        self._coefficients = solve(basis @ basis.T + ridge, basis @ parts, assume_a="pos").T
        self._freedom = len(thetas) - len(basis)
        self._residual = square(parts.T - self._coefficients @ basis, 1 / self._freedom)

    def conditional(self, fixed: Sequence[int], thetas: Array) -> Array:
        """Each pool's part of the mean of Q given the parameters `fixed`, as (pools, θ)."""
        others = [column for column, i in enumerate(self._space.imprecise) if i not in fixed]
        kept = ~self._degrees[:, others].any(axis=1)
        return self._coefficients[:, kept] @ self._basis(self._degrees[kept], thetas)

    def _variance(self, terms: Array) -> Array:
        coefficients = self._coefficients[:, terms]
        variances = square(coefficients)
        if self._is_fitted:
            # A fit's error spreads the pools but is not in their sum: it is no bias to take off.
            variances = variances + ((coefficients.sum(axis=0) ** 2).sum() - variances[0])
        return variances

    def _by_parameter(self, order: int | None) -> Array:
        """For each parameter, the variance of its terms with `order` parameters, or of all."""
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
        explained = self._variance(self._degrees.sum(axis=1) > 0)
        residual = abs(self._residual[0])
        error = residual / 2 + 2 * np.sqrt(abs(explained[0]) * residual / self._freedom)
        return Totals(explained + self._residual, self._by_parameter(None), error, error)

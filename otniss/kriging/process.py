"""Prediction from a fitted Gaussian process, in blocks and with marginal variances only.

The formulas are those of OpenTURNS, whose own marginal variance is several times slower.
"""

from __future__ import annotations

from typing import Callable

import numpy as np
import openturns as ot
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from .._typing import Array

_BLOCK_VALUES = 1 << 16


def _matern(order: float) -> Callable[[Array], Array]:
    def correlation(squares: Array) -> Array:
        r = np.sqrt(2 * order * squares)
        return np.exp(-r) * (1 if order == 0.5 else 1 + r if order == 1.5 else 1 + r * (1 + r / 3))

    return correlation


#: By smoothness; each takes squared scaled distances.
CORRELATIONS: dict[float, Callable[[Array], Array]] = {
    np.inf: lambda squares: np.exp(-0.5 * squares),
    **{order: _matern(order) for order in (2.5, 1.5, 0.5)},
}


def covariance_model(smoothness: float, scales: Array) -> ot.CovarianceModel:
    if np.isinf(smoothness):
        return ot.CovarianceModel(ot.SquaredExponential(scales.tolist(), [1.0]))
    return ot.CovarianceModel(ot.MaternModel(scales.tolist(), [1.0], float(smoothness)))


def smoothness_of(covariance: ot.CovarianceModel) -> float | None:
    """The key in CORRELATIONS of an OpenTURNS model, if it has one."""
    name = covariance.getImplementation().getClassName()
    if name == "MaternModel":
        order = covariance.getFullParameter()[
            list(covariance.getFullParameterDescription()).index("nu")
        ]
        return order if order in CORRELATIONS else None
    return np.inf if name == "SquaredExponential" else None


def constant_basis(size: int) -> ot.Basis:
    return ot.ConstantBasisFactory(size).build()


class Process:
    """Universal Kriging. `basis` None is a constant; `amplitude` None is estimated."""

    def __init__(
        self,
        x: Array,
        y: Array,
        covariance: ot.CovarianceModel,
        basis: ot.Basis | None = None,
        amplitude: float | None = None,
    ) -> None:
        self.x, self.y, self.covariance, self.basis = x, y, covariance, basis
        self.smoothness, self.scales = smoothness_of(covariance), np.array(covariance.getScale())
        self._whiten = self._inverse_factor()
        self._trend = self._whiten @ self._terms(x)
        self._trend_whiten = (
            np.linalg.pinv(np.linalg.qr(self._trend, "r")).T
            if self._trend.size
            else np.empty((0, 0))
        )
        self._coefficients = (
            self._trend_whiten.T @ self._trend_whiten @ self._trend.T @ (self._whiten @ y)
        )
        residual = self._whiten @ y - self._trend @ self._coefficients
        self._dual = self._whiten.T @ residual
        freedom = max(len(x) - self._trend.shape[1], 1)
        self.amplitude = amplitude or max(float(np.sqrt(residual @ residual / freedom)), 1e-12)

    def _inverse_factor(self) -> Array:
        """Points that nearly coincide make the matrix singular: add as little noise as it takes."""
        matrix = self._correlation(self.x, self.x)
        self.nugget = self.covariance.getNuggetFactor()
        while True:
            try:
                factor = cholesky(matrix + self.nugget * np.eye(len(matrix)), lower=True)
                return solve_triangular(factor, np.eye(len(matrix)), lower=True)
            except LinAlgError:
                self.nugget = max(10 * self.nugget, 1e-12)

    def _correlation(self, a: Array, b: Array) -> Array:
        if self.smoothness is not None:
            return CORRELATIONS[self.smoothness](
                cdist(a / self.scales, b / self.scales, "sqeuclidean")
            )
        table = np.array(self.covariance.computeCrossCovariance(ot.Sample(a), ot.Sample(b)))
        return table / self.covariance.getAmplitude()[0] ** 2

    def _terms(self, x: Array) -> Array:
        if self.basis is None:
            return np.ones((len(x), 1))
        points = ot.Sample(x)
        columns = [np.array(self.basis.build(i)(points)) for i in range(self.basis.getSize())]
        return np.hstack([np.empty((len(x), 0)), *columns])

    def _blocks(self, x: Array) -> list[Array]:
        step = max(_BLOCK_VALUES // len(self.x), 64)
        return [x[start : start + step] for start in range(0, len(x), step)]

    def _explained(self, correlation: Array, terms: Array) -> tuple[Array, Array]:
        """What the data take from the prior variance, and what the unknown trend gives back."""
        whitened = correlation @ self._whiten.T
        return whitened, (whitened @ self._trend - terms) @ self._trend_whiten.T

    def mean(self, x: Array) -> Array:
        means = [
            self._correlation(b, self.x) @ self._dual + self._terms(b) @ self._coefficients
            for b in self._blocks(x)
        ]
        return np.concatenate([np.empty(0), *means])

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        means, variances = [np.empty(0)], [np.empty(0)]
        for block in self._blocks(x):
            correlation, terms = self._correlation(block, self.x), self._terms(block)
            taken, given = self._explained(correlation, terms)
            means.append(correlation @ self._dual + terms @ self._coefficients)
            variances.append(
                1 - np.einsum("ij,ij->i", taken, taken) + np.einsum("ij,ij->i", given, given)
            )
        return np.concatenate(means), self.amplitude * np.sqrt(
            np.maximum(np.concatenate(variances), 1e-15)
        )

    def posterior_covariance(self, x: Array) -> Array:
        taken, given = self._explained(self._correlation(x, self.x), self._terms(x))
        return self.amplitude**2 * (self._correlation(x, x) - taken @ taken.T + given @ given.T)

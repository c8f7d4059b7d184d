"""Prediction from a fitted Gaussian process, in blocks and with marginal variances only.

The formulas are those of OpenTURNS, whose own marginal variance is several times slower.
"""

from __future__ import annotations

import copy
from typing import Callable, Union

import numpy as np
import openturns as ot
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from .._typing import Array

_BLOCK_VALUES = 1 << 16
#: From here on, a matrix product gives distances several times faster than SciPy does.
_MANY_INPUTS = 8
#: The noise, over the variance of the process, that keeps a smooth kernel's matrix regular.
NUGGET = 1e-11
#: A residual of the scaled output that is smaller than this is rounding.
EXACT = 1e-7
#: A process of a smaller amplitude is a plane.
FLAT = 100 * EXACT
#: A trend: None is a constant, and `PLANE` is linear.
Trend = Union[ot.Basis, str, None]
PLANE = "plane"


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


def covariance_model(
    smoothness: float, scales: Array, nugget: float = NUGGET
) -> ot.CovarianceModel:
    if np.isinf(smoothness):
        model = ot.SquaredExponential(scales.tolist(), [1.0])
    else:
        model = ot.MaternModel(scales.tolist(), [1.0], float(smoothness))
    model.setNuggetFactor(nugget)
    return ot.CovarianceModel(model)


def smoothness_of(covariance: ot.CovarianceModel) -> float | None:
    """The key in CORRELATIONS of an OpenTURNS model, if it has one."""
    name = covariance.getImplementation().getClassName()
    if name == "MaternModel":
        order = covariance.getFullParameter()[
            list(covariance.getFullParameterDescription()).index("nu")
        ]
        return order if order in CORRELATIONS else None
    return np.inf if name == "SquaredExponential" else None


def trend_terms(basis: Trend, x: Array) -> Array:
    if basis is None:
        return np.ones((len(x), 1))
    if isinstance(basis, str):
        return np.hstack([np.ones((len(x), 1)), x])
    points = ot.Sample(x)
    columns = [np.array(basis.build(i)(points)) for i in range(basis.getSize())]
    return np.hstack([np.empty((len(x), 0)), *columns])


def correlation_matrix(covariance: ot.CovarianceModel, a: Array, b: Array) -> Array:
    """Without the nugget, which OpenTURNS adds wherever two points coincide."""
    if (smoothness := smoothness_of(covariance)) is not None:
        return _stationary(smoothness, np.array(covariance.getScale()), a, b)
    bare = ot.CovarianceModel(covariance)
    bare.setNuggetFactor(0.0)
    table = np.array(bare.computeCrossCovariance(ot.Sample(a), ot.Sample(b)))
    return table / bare.getAmplitude()[0] ** 2


def square_distances(a: Array, b: Array) -> Array:
    if a.shape[1] < _MANY_INPUTS:
        return cdist(a, b, "sqeuclidean")
    squares = a @ (-2 * b.T)
    squares += (a * a).sum(axis=1)[:, None]
    squares += (b * b).sum(axis=1)
    return np.maximum(squares, 0, out=squares)


def _stationary(smoothness: float, scales: Array, a: Array, b: Array) -> Array:
    return CORRELATIONS[smoothness](square_distances(a / scales, b / scales))


def regular_factor(matrix: Array, nugget: float) -> tuple[Array, float]:
    """Cholesky's factor, and the nugget raised as far as points that nearly coincide need."""
    while True:
        try:
            return cholesky(matrix + nugget * np.eye(len(matrix)), lower=True), nugget
        except LinAlgError:
            nugget = max(10 * nugget, NUGGET)


class Process:
    """Universal Kriging. `amplitude` None is estimated.

    `noise` is each value's own variance, over that of the process, beside the nugget.
    """

    #: The rows whose value was seen, and not only a sign or a bound.
    known: Array | slice = slice(None)

    def __init__(
        self,
        x: Array,
        y: Array,
        covariance: ot.CovarianceModel,
        basis: Trend = None,
        amplitude: float | None = None,
        noise: Array | float = 0.0,
    ) -> None:
        self.x, self.y, self.covariance, self.basis = x, y, covariance, basis
        self.smoothness, self.scales = smoothness_of(covariance), np.array(covariance.getScale())
        self._whiten = self._inverse_factor(noise)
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
        self.amplitude = amplitude or max(float(np.sqrt(residual @ residual / self.freedom)), EXACT)

    @property
    def freedom(self) -> int:
        """The number of values that tell the amplitude."""
        return max(len(self.x) - self._trend.shape[1], 1)

    @property
    def kind(self) -> tuple:
        """The same for processes that differ only in their values and their amplitude."""
        given = self.smoothness is None or not (self.basis is None or self.basis is PLANE)
        arrays = self.x, self.scales, self._whiten[-1], np.diag(self._whiten)
        return (id(self),) if given else (self.smoothness, self.basis, *map(bytes, arrays))

    @staticmethod
    def stacked(alike: list[Process]) -> Process:
        """One with a column of means for each of one `kind`, and the amplitude 1."""
        stack = copy.copy(alike[0])
        stack.amplitude = 1.0
        for name in ("_dual", "_coefficients"):
            setattr(stack, name, np.column_stack([getattr(own, name) for own in alike]))
        return stack

    def through(self, table: Array) -> Process:
        """One with a column of means for each column of other values at the same points."""
        stack, whitened = copy.copy(self), self._whiten @ table
        coefficients = self._trend_whiten.T @ self._trend_whiten @ self._trend.T @ whitened
        dual = self._whiten.T @ (whitened - self._trend @ coefficients)
        vars(stack).update(_coefficients=coefficients, _dual=dual)
        return stack

    def _inverse_factor(self, noise: Array | float) -> Array:
        matrix = self._correlation(self.x, self.x) + noise * np.eye(len(self.x))
        factor, self.nugget = regular_factor(matrix, self.covariance.getNuggetFactor())
        return solve_triangular(factor, np.eye(len(matrix)), lower=True)

    def _correlation(self, a: Array, b: Array) -> Array:
        if self.smoothness is None:
            return correlation_matrix(self.covariance, a, b)
        return _stationary(self.smoothness, self.scales, a, b)

    def _terms(self, x: Array) -> Array:
        return trend_terms(self.basis, x)

    def exact_points(self) -> Array:
        """Distinct points, each with a value, that give the same mean with the nugget as their only
        noise. OpenTURNS cannot tell the nuggets of two coincident points apart."""
        x, rows = np.unique(self.x, axis=0, return_inverse=True)
        return np.column_stack(
            [x, self.mean(x) + self.nugget * np.bincount(rows.ravel(), self._dual)]
        )

    def left_out(self) -> tuple[Array, Array]:
        """The mean and the deviation of each value given all the others, with the same kernel.

        The amplitude is that of the others too, or one stray value would excuse itself.
        """
        trend = self._trend_whiten @ self._trend.T @ self._whiten
        precisions = np.maximum((self._whiten**2).sum(axis=0) - (trend**2).sum(axis=0), 1e-12)
        squares = max(self._dual @ (self.y - self._terms(self.x) @ self._coefficients), 1e-100)
        others = np.maximum(1 - self._dual**2 / precisions / squares, 0)
        share = others * self.freedom / (self.freedom - 1) if self.freedom > 1 else 1.0
        amplitudes = np.maximum(self.amplitude * np.sqrt(share), EXACT)
        return self.y - self._dual / precisions, amplitudes / np.sqrt(precisions)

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
        return np.concatenate([self._dual[:0], *means])

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        means, variances = [self._dual[:0]], [np.empty(0)]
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


class SampledProcess(Process):
    """A mixture of processes, one for each column of `draws`: values that are only partly known."""

    def __init__(
        self,
        x: Array,
        draws: Array,
        covariance: ot.CovarianceModel,
        basis: Trend,
        amplitude: float,
        noise: Array | float,
    ) -> None:
        super().__init__(x, draws.mean(axis=1), covariance, basis, amplitude, noise)
        self.known = np.ptp(draws, axis=1) == 0
        self._shifts = self.through(draws - self.y[:, None])

    def shifts(self, x: Array) -> Array:
        """How far each process lies from the mean."""
        return self._shifts.mean(x)

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Away from the boundary, the deviation is one that gives the right chance of each sign."""
        (mean, sigma), shifts = super().predict(x), self.shifts(x)
        whole = np.hypot(sigma, shifts.std(axis=1))
        scores = np.sign(mean)[:, None] * (mean[:, None] + shifts) / sigma[:, None]
        # Where no process comes near to changing sign, the nearest one decides.
        sure = scores.min(axis=1, initial=np.inf)
        rows = sure < 5
        sure[rows] = -ndtri(ndtr(-scores[rows]).mean(axis=1))
        return mean, np.where(sure > 1, np.minimum(abs(mean) / np.maximum(sure, 1), whole), whole)

    def posterior_covariance(self, x: Array) -> Array:
        shifts = self.shifts(x)
        return super().posterior_covariance(x) + shifts @ shifts.T / shifts.shape[1]

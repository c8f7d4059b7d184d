"""Universal Kriging of any number of outputs at the same points, with one factorisation.

See Rasmussen and Williams, *Gaussian processes for machine learning*, sections 2.7 and 5.4.2. The
results equal those of OpenTURNS, whose own marginal variance is several times slower.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, Union

import numpy as np
import openturns as ot
from scipy.linalg import LinAlgError, cholesky
from scipy.linalg.lapack import dtrtri
from scipy.special import ndtr, ndtri

from .._arrays import Array

#: The least variance of the noise, over that of the process. It keeps the matrix regular.
NUGGET = 1e-11
#: A residual of the scaled output below this is round-off.
EXACT = 1e-7
#: A process whose standard deviation in the scaled output is below this is just its trend.
FLAT = 1e-4


def square_distances(a: Array, b: Array) -> Array:
    squares = a @ (-2 * b.T)
    squares += (a * a).sum(axis=1)[:, None]
    squares += (b * b).sum(axis=1)
    return np.maximum(squares, 0, out=squares)


def correlation_at(squares: Array, roughness: float) -> Array:
    """At these squared distances: a squared exponential, mixed with a share `roughness` of a
    Matérn correlation of order 3/2."""
    smooth = np.exp(-0.5 * squares) if roughness < 1 else 0.0
    if not roughness:
        return np.asarray(smooth)
    r = np.sqrt(3 * squares)
    return (1 - roughness) * smooth + roughness * (1 + r) * np.exp(-r)


@dataclass(frozen=True)
class LearnedKernel:
    """The default kernel: a linear trend with random slopes, plus a stationary process.

    Attributes
    ----------
    axes
        Distances are measured between the rows of `z @ axes`.
    precisions
        The prior precision of the constant and then of each slope, times the variance of the
        process. Zero is a flat prior. With only one entry, the trend is a constant.
    """

    axes: Array
    roughness: float
    precisions: Array
    nugget: float = NUGGET

    def __call__(self, a: Array, b: Array) -> Array:
        return correlation_at(square_distances(a @ self.axes, b @ self.axes), self.roughness)

    def terms(self, z: Array) -> Array:
        """The basis functions of the trend, a column each."""
        return np.hstack([np.ones((len(z), 1)), z[:, : len(self.precisions) - 1]])


def isotropic(size: int, scale: float, roughness: float, plane: bool = False) -> LearnedKernel:
    """A kernel with one length scale. Its trend is linear if `plane`, and else constant."""
    return LearnedKernel(np.eye(size) / scale, roughness, np.zeros(1 + size if plane else 1))


@dataclass(frozen=True)
class GivenKernel:
    """The user's covariance model and trend. A `basis` of None is a constant."""

    covariance: ot.CovarianceModel
    basis: ot.Basis | None

    @property
    def nugget(self) -> float:
        return self.covariance.getNuggetFactor()

    @property
    def precisions(self) -> Array:
        return np.zeros(1 if self.basis is None else self.basis.getSize())

    @property
    def smoothness(self) -> float | None:
        """The order of a Matérn kernel; infinite for a squared exponential; else None."""
        name = self.covariance.getImplementation().getClassName()
        if name == "MaternModel":
            names = list(self.covariance.getFullParameterDescription())
            return self.covariance.getFullParameter()[names.index("nu")]
        return np.inf if name == "SquaredExponential" else None

    def __call__(self, a: Array, b: Array) -> Array:
        """The correlations without the nugget, which OpenTURNS adds where two points coincide."""
        if (order := self.smoothness) in (np.inf, 1.5, 2.5):  # NumPy is several times as fast.
            scales = np.array(self.covariance.getScale())
            squares = square_distances(a / scales, b / scales)
            if order != 2.5:
                return correlation_at(squares, float(order == 1.5))
            r = np.sqrt(5 * squares)
            return (1 + r * (1 + r / 3)) * np.exp(-r)
        bare = ot.CovarianceModel(self.covariance)
        bare.setNuggetFactor(0.0)
        table = np.array(bare.computeCrossCovariance(ot.Sample(a), ot.Sample(b)))
        return table / bare.getAmplitude()[0] ** 2

    def terms(self, z: Array) -> Array:
        if self.basis is None:
            return np.ones((len(z), 1))
        points = ot.Sample(z)
        columns = [np.array(self.basis.build(i)(points)) for i in range(self.basis.getSize())]
        return np.hstack([np.empty((len(z), 0)), *columns])


Kernel = Union[LearnedKernel, GivenKernel]


class Factored:
    """A correlation matrix and a trend, factorised.

    Attributes
    ----------
    whiten
        The inverse of Cholesky's factor.
    projection
        Projects whitened values onto the trend.
    trend_root
        A square root of the posterior covariance of the trend's coefficients.
    count
        The number of values, less that of the coefficients with a flat prior.
    log_determinant
        Half the log-determinant of the covariance of the values, with the trend integrated out.
    """

    def __init__(self, matrix: Array, terms: Array, precisions: Array, nugget: float) -> None:
        while True:  # Points that nearly coincide need a larger nugget.
            try:
                regular = matrix + nugget * np.eye(len(matrix))
                factor = cholesky(regular, lower=True, check_finite=False)
                break
            except LinAlgError:
                nugget = max(10 * nugget, NUGGET)
        self.nugget = nugget
        self.precisions = precisions
        self.whiten = dtrtri(factor, lower=True)[0]
        self.trend = self.whiten @ terms
        self.trend_root = np.empty((0, 0))
        volume = 0.0
        roots = np.sqrt(precisions)
        if len(roots):
            triangle = np.linalg.qr(np.vstack([self.trend, np.diag(roots)]), "r")
            # The calls may not determine every free coefficient.
            free = not precisions[1:].any()
            self.trend_root = np.linalg.pinv(triangle) if free else dtrtri(triangle)[0]
            volume = np.log(abs(np.diag(triangle)) + 1e-300).sum() - np.log(roots[roots > 0]).sum()
        self.projection = self.trend @ self.trend_root
        self.count = max(len(matrix) - (precisions == 0).sum(), 1)
        self.log_determinant = np.log(np.diag(factor)).sum() + volume

    def solve(self, y: Array) -> tuple[Array, Array, Array]:
        """For each column: the trend's coefficients, the whitened residual, and the variance."""
        whitened = self.whiten @ y
        coefficients = self.trend_root @ (self.projection.T @ whitened)
        residual = whitened - self.trend @ coefficients
        squares = (residual**2).sum(axis=0) + self.precisions @ coefficients**2
        return coefficients, residual, np.maximum(squares / self.count, EXACT**2)

    def log_likelihood(self, y: Array) -> Array:
        """The log-likelihood of each column at its likeliest amplitude, up to a constant."""
        return -0.5 * self.count * np.log(self.solve(y)[2]) - self.log_determinant

    def inverse(self) -> Array:
        """The inverse covariance matrix of the values, with the trend integrated out."""
        trend = self.projection.T @ self.whiten
        return self.whiten.T @ self.whiten - trend.T @ trend


def factored(kernel: Kernel, z: Array, noise: Array | float = 0.0) -> Factored:
    matrix = kernel(z, z) + noise * np.eye(len(z))
    return Factored(matrix, kernel.terms(z), kernel.precisions, kernel.nugget)


class Process:
    """Universal Kriging of `y`, which is one output or has a column for each.

    `amplitude` is the standard deviation of the process; None estimates it. `noise` is a variance
    for each value, over that of the process, which is added to the nugget.
    """

    #: The rows whose value was seen, and not only a sign or a bound.
    known: Array | slice = slice(None)

    def __init__(
        self, x: Array, y: Array, kernel: Kernel, amplitude: Any = None, noise: Array | float = 0.0
    ) -> None:
        self.x = x
        self.kernel = kernel
        self.factored = factored(kernel, x, noise)
        self._condition(y)
        self.amplitude = np.sqrt(self._variance) if amplitude is None else amplitude

    def _condition(self, y: Array) -> None:
        self.y = y
        self.coefficients, self.residual, self._variance = self.factored.solve(y)
        self.dual = self.factored.whiten.T @ self.residual

    def through(self, y: Array) -> Process:
        """A copy that is conditioned on other values at the same points."""
        other = copy.copy(self)
        other._condition(y)  # noqa: SLF001
        return other

    def take(self, columns: Array | list[int]) -> Process:
        if len(columns) == self.y.shape[1]:
            return self
        other = self.through(self.y[:, columns])
        other.amplitude = self.amplitude[columns]
        return other

    @property
    def degrees_of_freedom(self) -> float:
        """The degrees of freedom that the trend leaves for estimating the amplitude."""
        return max(len(self.x) - float((self.factored.projection**2).sum()), 1.0)

    def left_out(self) -> tuple[Array, Array]:
        """The leave-one-out mean and standard deviation of each value, with the same kernel.

        The amplitude is estimated without that value too, or an outlier would widen its own band.
        """
        precisions = np.maximum(np.diag(self.factored.inverse()), 1e-20)
        precisions = precisions.reshape(-1, *[1] * (self.y.ndim - 1))
        count = self.factored.count
        others = np.maximum(1 - self.dual**2 / precisions / (self._variance * count), 0)
        share = others * count / (count - 1) if count > 1 else 1.0
        amplitudes = np.maximum(self.amplitude * np.sqrt(share), EXACT)
        return self.y - self.dual / precisions, amplitudes / np.sqrt(precisions)

    def _blocks(self, x: Array) -> list[Array]:
        step = max(2**15 // len(self.x), 128)
        return [x[start : start + step] for start in range(0, max(len(x), 1), step)]

    def _explained(self, correlation: Array, terms: Array) -> tuple[Array, Array]:
        """Square roots of the variance that the data remove, and of that which the trend adds."""
        whitened = correlation @ self.factored.whiten.T
        return whitened, (whitened @ self.factored.trend - terms) @ self.factored.trend_root

    def mean(self, x: Array) -> Array:
        return np.concatenate(
            [
                self.kernel(block, self.x) @ self.dual
                + self.kernel.terms(block) @ self.coefficients
                for block in self._blocks(x)
            ]
        )

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        means, variances = [], []
        for block in self._blocks(x):
            correlation, terms = self.kernel(block, self.x), self.kernel.terms(block)
            removed, added = self._explained(correlation, terms)
            means.append(correlation @ self.dual + terms @ self.coefficients)
            variances.append(1 - (removed * removed).sum(axis=1) + (added * added).sum(axis=1))
        deviations = np.sqrt(np.maximum(np.concatenate(variances), 1e-15))
        return np.concatenate(means), np.multiply.outer(deviations, self.amplitude)

    def posterior(self, x: Array) -> Array:
        """The posterior covariance between points, for an amplitude of 1."""
        removed, added = self._explained(self.kernel(x, self.x), self.kernel.terms(x))
        return self.kernel(x, x) - removed @ removed.T + added @ added.T


class SampledProcess(Process):
    """A process for one censored output: a mixture over draws of its values, a column each."""

    def __init__(
        self, x: Array, draws: Array, kernel: Kernel, amplitude: float, noise: Array | float
    ) -> None:
        super().__init__(x, draws.mean(axis=1, keepdims=True), kernel, np.array([amplitude]), noise)
        self.known = np.ptp(draws, axis=1) == 0
        self._shifts = Process.through(self, draws - self.y)

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean and a standard deviation. Away from the boundary, that is the one with which a
        normal variable has the mixture's probability of each sign."""
        mean, sigma = super().predict(x)
        shifts = self._shifts.mean(x)
        whole = np.hypot(sigma, shifts.std(axis=1, keepdims=True))
        scores = np.sign(mean) * (mean + shifts) / sigma
        # The equivalent normal score. Where no draw comes near to changing sign, it is the least.
        score = scores.min(axis=1, keepdims=True, initial=np.inf)
        rows = score[:, 0] < 5
        score[rows, 0] = -ndtri(ndtr(-scores[rows]).mean(axis=1))
        matched = np.minimum(abs(mean) / np.maximum(score, 1), whole)
        return mean, np.where(score > 1, matched, whole)

    def posterior(self, x: Array) -> Array:
        shifts = self._shifts.mean(x) / self.amplitude
        return super().posterior(x) + shifts @ shifts.T / shifts.shape[1]

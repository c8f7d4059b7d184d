"""What a Gaussian process assumes before any call: its correlation, and its trend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Union

import numpy as np
import openturns as ot

from .._typing import Array

#: The least variance of the noise, over that of the process. It keeps the matrix regular.
NUGGET = 1e-11


def square_distances(a: Array, b: Array) -> Array:
    squares = a @ (-2 * b.T)
    squares += (a * a).sum(axis=1)[:, None]
    squares += (b * b).sum(axis=1)
    return np.maximum(squares, 0, out=squares)


def correlation_at(squares: Array, roughness: float) -> Array:
    """A squared exponential, with a share `roughness` of a Matérn correlation of order 3/2."""
    smooth = np.exp(-0.5 * squares) if roughness < 1 else 0.0
    if not roughness:
        return np.asarray(smooth)
    r = np.sqrt(3 * squares)
    return (1 - roughness) * smooth + roughness * (1 + r) * np.exp(-r)


@dataclass(frozen=True)
class LearnedKernel:
    """A plane with random slopes, plus a stationary process.

    Attributes
    ----------
    axes
        Distances are measured between the rows of `z @ axes`.
    precisions
        For the constant and then for each slope, the variance of the process over its own. Zero
        leaves it free. With only one, the trend is a constant.
    """

    axes: Array
    roughness: float
    precisions: Array
    nugget: float = NUGGET

    def __call__(self, a: Array, b: Array) -> Array:
        return correlation_at(square_distances(a @ self.axes, b @ self.axes), self.roughness)

    def terms(self, z: Array) -> Array:
        return np.hstack([np.ones((len(z), 1)), z[:, : len(self.precisions) - 1]])


def isotropic(size: int, scale: float, roughness: float, plane: bool = False) -> LearnedKernel:
    return LearnedKernel(np.eye(size) / scale, roughness, np.zeros(1 + size * plane))


@dataclass(frozen=True)
class GivenKernel:
    """The user's own, from OpenTURNS. A `basis` of None is a constant."""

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
        """Without the nugget, which OpenTURNS adds wherever two points coincide."""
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

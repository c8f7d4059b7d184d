"""A fitted process, between the model's own inputs and margins."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array
from .features import Features
from .process import Process
from .warps import Warps


@dataclass(frozen=True)
class Fit:
    """Its values are scaled margins, with a column for each output.

    `score` is the log-likelihood of the margins. The nugget is the model's noise if it is `noisy`,
    and else detail of the model that the calls have not resolved.
    """

    process: Process
    features: Features
    warps: Warps
    score: float = 0.0
    noisy: bool = False
    #: Whether it was learned from signs, so that only the sign of its values means anything.
    signs_only: bool = False

    def __len__(self) -> int:
        return len(self.warps.size)

    def take(self, columns: Array | list[int]) -> Fit:
        return replace(self, process=self.process.take(columns), warps=self.warps.take(columns))

    @property
    def scatter(self) -> Array:
        """The deviation of a call about the mean that no further call would remove."""
        return self.process.amplitude * self.process.factored.nugget**0.5

    def predict(self, z: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation at some features."""
        mean, sigma = self.process.predict(z)
        return mean, sigma if self.noisy else np.hypot(sigma, self.scatter)

    def forecast(self, x: Array) -> tuple[Array, Array]:
        """The same for calls at these inputs. One that it was fitted to is left out."""
        mean, sigma = self.process.predict(z := self.features(x))
        sigma = np.hypot(sigma, self.scatter)
        rows, own = np.nonzero(cdist(z, self.process.x) < 1e-9)
        if len(rows):
            mean[rows], sigma[rows] = np.array(self.process.left_out())[:, own]
        return mean, sigma

    def output_correlations(self, columns: Array) -> Array:
        """Between the errors of these outputs, as their residuals show it."""
        residual = self.process.residual[:, columns]
        residual = residual / np.maximum(np.linalg.norm(residual, axis=0), 1e-300)
        return np.where(columns[:, None] == columns, 1.0, residual.T @ residual)

"""A fitted process with its features and warps, and its leave-one-out validation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Array
from .coordinates import Features, Warps
from .gaussian_process import Process


@dataclass(frozen=True)
class Fit:
    """A process from features to warped margins, with a column for each output.

    `log_likelihood` is that of the margins. If `noisy`, the nugget is the model's noise; otherwise
    it is detail of the model that the calls have not resolved.
    """

    process: Process
    features: Features
    warps: Warps
    log_likelihood: float = 0.0
    noisy: bool = False
    #: Whether it was learned from signs, so that only the sign of its values means anything.
    signs_only: bool = False

    def __len__(self) -> int:
        return len(self.warps.size)

    def take(self, columns: Array | list[int]) -> Fit:
        return replace(self, process=self.process.take(columns), warps=self.warps.take(columns))

    @property
    def nugget_std(self) -> Array:
        """For each output, the standard deviation that no further call would remove."""
        return self.process.amplitude * self.process.factored.nugget**0.5

    def predict(self, z: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation at some features."""
        mean, sigma = self.process.predict(z)
        return mean, sigma if self.noisy else np.hypot(sigma, self.nugget_std)

    def predict_calls(self, x: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of calls at these inputs, with their noise. At a
        training point, it is the leave-one-out prediction."""
        z = self.features(x)
        mean, sigma = self.process.predict(z)
        sigma = np.hypot(sigma, self.nugget_std)
        rows, training = np.nonzero(cdist(z, self.process.x) < 1e-9)
        if len(rows):
            mean[rows], sigma[rows] = np.array(self.process.left_out())[:, training]
        return mean, sigma

    def output_correlations(self, columns: Array) -> Array:
        """The correlations between the errors of these outputs, estimated from the residuals."""
        residual = self.process.residual[:, columns]
        residual = residual / np.maximum(np.linalg.norm(residual, axis=0), 1e-300)
        return np.where(columns[:, None] == columns, 1.0, residual.T @ residual)


class Validation(TypedDict):
    """The leave-one-out check of one output; None where the calls are too few to tell."""

    output: str
    threshold: float
    score: float | None
    covered: float | None
    noise: float


def _leave_one_out(fit: Fit) -> Array:
    """A row for each call: the warped margin, its prediction, and the 95 % limits of that.

    A call that only gave a sign or a bound has no value to predict.
    """
    mean, sigma = fit.process.left_out()
    table = np.hstack([fit.process.y, mean, mean - 1.96 * sigma, mean + 1.96 * sigma])
    return table[:0] if fit.signs_only else table[fit.process.known]


def validate(
    fits: Sequence[Fit], name: str, sign: float, offset: float
) -> tuple[Validation, Array]:
    """The validation of the output offset + sign * margin, and its leave-one-out predictions.

    `fits` are those of that output, with one column each.
    """
    tables = [_leave_one_out(fit) for fit in fits]
    value, mean, low, high = np.vstack(tables).T
    score = covered = None
    if len(value) > 2 and np.ptp(value) > 1e-6:
        score = float(1 - ((value - mean) ** 2).mean() / value.var())
        covered = float(((low <= value) & (value <= high)).mean())
    first = fits[0]
    noise = float(first.nugget_std[0] * first.warps.size[0]) if first.noisy else 0.0
    margins = np.vstack([fit.warps.inverse(table) for fit, table in zip(fits, tables)])
    validation = Validation(
        output=name, threshold=offset, score=score, covered=covered, noise=noise
    )
    return validation, offset + sign * margins

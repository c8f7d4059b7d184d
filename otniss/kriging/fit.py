"""A fitted process between the model's own inputs and margins, and its leave-one-out validation."""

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


class Validation(TypedDict):
    """The leave-one-out check of one output; None where the calls are too few to tell."""

    output: str
    threshold: float
    score: float | None
    covered: float | None
    noise: float


def _left_out(fit: Fit) -> Array:
    """Rows of margins: the value, its prediction, and the 95 % limits of that.

    A call that only gave a sign or a bound has no value to predict.
    """
    mean, sigma = fit.process.left_out()
    table = np.hstack([fit.process.y, mean, mean - 1.96 * sigma, mean + 1.96 * sigma])
    return table[:0] if fit.signs_only else table[fit.process.known]


def reported(
    fits: Sequence[Sequence[Fit]], outputs: Sequence[tuple[str, float, float]]
) -> tuple[list[Validation], list[Array]]:
    """With each one's predictions. Each output has its fits of one column, and is given as the
    name, the sign and the offset of its margin."""
    validations: list[Validation] = []
    predictions = []
    for pieces, (name, sign, offset) in zip(fits, outputs):
        tables = [_left_out(piece) for piece in pieces]
        value, mean, low, high = np.vstack(tables).T
        told = len(value) > 2 and np.ptp(value) > 1e-6
        first = pieces[0]
        validations.append(
            {
                "output": name,
                "threshold": offset,
                "score": float(1 - ((value - mean) ** 2).mean() / value.var()) if told else None,
                "covered": float(((low <= value) & (value <= high)).mean()) if told else None,
                "noise": float(first.scatter[0] * first.warps.size[0]) if first.noisy else 0.0,
            }
        )
        margins = [piece.warps.inverse(table) for piece, table in zip(pieces, tables)]
        predictions.append(offset + sign * np.vstack(margins))
    return validations, predictions

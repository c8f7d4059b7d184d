"""What answers for the model: one Gaussian process, or several that are joined."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from .._typing import Array
from .process import Process
from .scaling import InputScaling, OutputScaling

#: Each candidate is only nearly right, so the likelihood, which would soon leave one, is tempered.
TEMPERING = 3.0
VOTERS = 3
#: A value within so many deviations of its prediction is no surprise.
PLAUSIBLE = 3.0


class Predictor:
    score: float

    def mean(self, x: Array) -> Array:
        raise NotImplementedError

    @property
    def plain(self) -> Any:
        """The surrogate of physical points that it rests on."""
        return self

    def physical(self, points: Array) -> Array:
        return points

    def leads(self, failures: Array) -> Array:
        """Its own points, for physical ones that failed."""
        return failures

    def noise_at(self, x: Array) -> Array:
        raise NotImplementedError

    def blur_at(self, x: Array) -> Array:
        """The deviation with which a call would show what is in doubt at each point."""
        return self.noise_at(x)

    def slopes(self, x: Array, steps: Array) -> Array:
        """The change of the mean for a step of `steps` in each input, by central differences."""
        moves = np.diag(steps * 0.01)
        ahead, behind = ((x[:, None] + sign * moves).reshape(-1, len(steps)) for sign in (1, -1))
        return (self.mean(ahead) - self.mean(behind)).reshape(x.shape) / 0.02


@dataclass(frozen=True)
class Surrogate(Predictor):
    """A process with its scalings. Its values are scaled margins, which fail at or below 0.

    `regions` are further processes, for where a model returns a sentinel that its ordinary values
    do not announce. Each says whether its region fails, where it is negative; or else is safe,
    where it is positive. `level` is the scaled margin that counts as 0, and `noise` the deviation
    of the model about the process.
    """

    process: Process
    inputs: InputScaling
    output: OutputScaling
    score: float = 0.0
    regions: tuple[tuple[Process, bool], ...] = ()
    level: float = 0.0
    noise: float = 0.0

    @property
    def pieces(self) -> list[Surrogate]:
        return [self]

    def at(self, margin: float) -> Surrogate:
        """The surrogate of the event at another threshold."""
        return replace(self, level=float(self.output(np.array(margin)))) if margin else self

    def _joined(self, value: Callable[[Process], Array]) -> Array:
        values = value(self.process) - self.level
        for process, fails in self.regions:
            values = (np.minimum if fails else np.maximum)(values, value(process))
        return values

    def mean(self, x: Array) -> Array:
        z = self.inputs(x)
        return self._joined(lambda process: process.mean(z))

    def margins(self, x: Array) -> Array:
        """The mean prediction, in the units of the model."""
        return self.margin_at(self.mean(x))

    def margin_at(self, values: Array) -> Array:
        """The margins that values of the mean stand for."""
        return self.output.inverse(values + self.level)

    def held_out(self, x: Array) -> tuple[Array, Array]:
        """As `predict`; but a call that it was fitted to is predicted from the others."""
        mean, sigma = self.predict(x)
        rows, own = np.nonzero(cdist(self.inputs(x), self.process.x) < 1e-9)
        mean[rows], sigma[rows] = np.array(self.process.left_out())[:, own]
        return mean, sigma

    def lower_limit(self, x: Array, deviations: float) -> Array:
        z = self.inputs(x)
        return self._joined(lambda process: np.array([1, -deviations]) @ process.predict(z))

    def _governed(self, z: Array) -> tuple[Array, Array, Array]:
        """The process that decides each point's sign, with its mean and deviation there."""
        owners, (mean, sigma) = np.zeros(len(z), int), self.process.predict(z)
        mean = mean - self.level
        for index, (process, fails) in enumerate(self.regions, start=1):
            own_mean, own_sigma = process.predict(z)
            rows = (own_mean / own_sigma < mean / sigma) == fails
            owners[rows], mean[rows], sigma[rows] = index, own_mean[rows], own_sigma[rows]
        return owners, mean, sigma

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        return self._governed(self.inputs(x))[1:]

    def covariance(self, x: Array) -> Array:
        z = self.inputs(x)
        owners, covariance = self._governed(z)[0], np.zeros((len(z), len(z)))
        for index, process in enumerate([self.process, *(region for region, _ in self.regions)]):
            if (rows := owners == index).any():
                covariance[np.ix_(rows, rows)] = process.posterior_covariance(z[rows])
        return covariance

    def noise_at(self, x: Array) -> Array:
        return np.full(len(x), self.noise)


def credence(candidates: Sequence[Predictor]) -> Array:
    """How far to believe each candidate."""
    return softmax([candidate.score / TEMPERING for candidate in candidates])


def ranked(candidates: Iterable[Surrogate]) -> list[Surrogate]:
    return sorted(candidates, key=lambda candidate: -candidate.score)


def credible(candidates: Iterable[Surrogate]) -> list[Surrogate]:
    """The few that have a say, the likeliest first."""
    best = ranked(candidates)[:VOTERS]
    return [candidate for candidate, say in zip(best, credence(best)) if say > 0.01]

"""A Gaussian process that is learned from signs alone."""

from __future__ import annotations

import itertools

import numpy as np

from .._typing import Array
from .censoring import draws, sites
from .fitting import SURVEY_GROWTH
from .process import Process, SampledProcess, correlation_matrix, covariance_model

#: Signs say too little for a scale for each input. The longest gives nearly a plane.
_KERNELS = list(itertools.product((np.inf, 1.5), (1.0, 3.0, 9.0, 27.0)))
#: The prior variance of the constant, and the distance within which signs may clash.
_CONSTANT, _BLUR = 4.0, 2e-3
_KEPT = 2


def sign_limits(failed: Array) -> tuple[Array, Array]:
    return np.where(failed, -np.inf, 0.0), np.where(failed, 0.0, np.inf)


class _Trial:
    def __init__(self, z: Array, failed: Array, kernel: tuple[float, float]) -> None:
        self.kernel, self._z, scale = kernel, z, kernel[1] * z.shape[1] ** 0.5
        self._covariance = covariance_model(kernel[0], np.full(z.shape[1], scale))
        self._blur = (_BLUR / scale) ** 2
        prior = correlation_matrix(self._covariance, z, z) + _CONSTANT
        self._problem = (np.zeros(len(z)), prior, *sign_limits(failed), self._blur)
        self.sites = sites(*self._problem)

    def process(self) -> Process:
        values = draws(*self._problem, self.sites)
        # Signs give no unit, so take the one that a scaled margin has.
        size = float(np.quantile(abs(values.mean(axis=1)), 0.9))
        return SampledProcess(self._z, values / size, self._covariance, None, 1 / size, self._blur)


class Classifiers:
    """Tries every kernel now and then, and the best few at the steps between."""

    def __init__(self) -> None:
        self._kernels, self._surveyed = _KERNELS, 0

    def fit(self, z: Array, failed: Array) -> list[tuple[Process, float]]:
        """Processes with their evidence, the best first. Both signs must be present."""
        if not self._surveyed <= len(z) < SURVEY_GROWTH * self._surveyed:
            self._kernels, self._surveyed = _KERNELS, len(z)
        trials = [_Trial(z, failed, kernel) for kernel in self._kernels]
        best = sorted(trials, key=lambda trial: -trial.sites.evidence)[:_KEPT]
        self._kernels = [trial.kernel for trial in best]
        return [(trial.process(), trial.sites.evidence) for trial in best]

"""A Gaussian process that is learned from signs alone."""

from __future__ import annotations

import itertools

import numpy as np

from .._typing import Array
from .censoring import draws, sites
from .features import Features
from .fit import Fit
from .kernels import LearnedKernel, isotropic
from .process import Process, SampledProcess
from .warps import Warps


def sign_limits(failed: Array) -> tuple[Array, Array]:
    return np.where(failed, -np.inf, 0.0), np.where(failed, 0.0, np.inf)


class _Trial:
    def __init__(self, z: Array, failed: Array, kernel: LearnedKernel) -> None:
        self.kernel, self._z = kernel, z
        # Signs may clash within 0.002 deviations of the inputs.
        self._blur = (0.002 * kernel.axes.max()) ** 2
        prior = kernel(z, z) + 4.0  # The last is the variance of the constant.
        self._problem = (np.zeros(len(z)), prior, *sign_limits(failed), self._blur)
        self.sites = sites(*self._problem)

    def process(self) -> Process:
        values = draws(*self._problem, self.sites)
        # Signs give no unit, so take the one that a scaled margin has.
        size = float(np.quantile(abs(values.mean(axis=1)), 0.9))
        return SampledProcess(self._z, values / size, self.kernel, 1 / size, self._blur)


def _kernels(z: Array, failed: Array) -> list[LearnedKernel]:
    """Signs say too little for a scale for each input. The longest gives nearly a plane."""
    size = z.shape[1]
    scales = size**0.5 * np.array([1.0, 3.0, 9.0, 27.0])
    return [isotropic(size, *own) for own in itertools.product(scales, (0.0, 1.0))]


class Classifier:
    """Tries every kernel now and then, and the best two at the steps between."""

    def __init__(self, features: Features) -> None:
        self._features, self._surveyed = features.plain, 0
        self._kernels: list[LearnedKernel] = []

    def fit(self, x: Array, failed: Array, size: float = 1.0) -> Fit:
        """`size` is that of the margins that its values stand for."""
        z = self._features(x)
        if failed.all() or not failed.any():
            process = Process(z, 1 - 2.0 * failed[:, None], isotropic(z.shape[1], 1.0, 0.0))
        else:
            if not self._surveyed <= len(z) < 1.5 * self._surveyed:
                self._kernels, self._surveyed = _kernels(z, failed), len(z)
            trials = [_Trial(z, failed, kernel) for kernel in self._kernels]
            best = sorted(trials, key=lambda trial: -trial.sites.evidence)[:2]
            self._kernels, process = [trial.kernel for trial in best], best[0].process()
        return Fit(process, self._features, Warps.plain(np.array([size])), signs_only=True)

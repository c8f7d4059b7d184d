"""Sums of many skewed loads, whose boundary bends towards the origin in every input.

The true Pf comes from a convolution on a fine grid.
"""

from types import SimpleNamespace

import numpy as np
import openturns as ot
from scipy import stats
from scipy.optimize import brentq

from otniss import ImpreciseDistribution
from tests.oracles import event_of, joint

FAMILIES = ("exponential", "Gumbel", "lognormal")


def _load(family, scale, shape):
    """In OpenTURNS and in SciPy."""
    if family == "exponential":
        return ot.Exponential(1 / scale), stats.expon(0, scale)
    if family == "Gumbel":
        return ot.Gumbel(scale, 3 * scale), stats.gumbel_r(3 * scale, scale)
    return ot.LogNormal(np.log(scale), shape), stats.lognorm(shape, 0, scale)


def _sum_of(laws):
    """Points of a grid, and the probability of the sum at each."""
    top = sum(law.mean() for law in laws) + 40 * sum(law.var() for law in laws) ** 0.5
    grid, step = np.linspace(0, top, 2**15, retstep=True)
    spectrum = 1
    for law in laws:
        masses = -np.diff(law.sf(np.r_[-np.inf, grid + step / 2]))
        spectrum = spectrum * np.fft.rfft(masses, 4 * len(grid))
    return grid, np.fft.irfft(spectrum)[: len(grid)]


def skewed_sum(family, count, probability, shape=0.4, uneven=0.0, seed=0):
    """c + R less the loads, whose scales differ by factors up to e^uneven. R is normal, and its
    mean lies in [-0.5, 0.5]. The loads alone pass c with that probability."""
    scales = np.exp(uneven * np.random.default_rng(seed).uniform(-0.5, 0.5, count))
    loads, laws = zip(*(_load(family, scale, shape) for scale in scales.tolist()))
    grid, masses = _sum_of(laws)
    level = brentq(lambda c: masses @ stats.norm.cdf(grid, c, 0.1) - probability, 0, grid[-1])
    inputs = joint(R=ot.Normal(), **{f"S{i}": load for i, load in enumerate(loads)})
    model = ot.PythonFunction(
        count + 1, 1, func_sample=lambda x: level + np.array(x) @ np.r_[1, [-1] * count][:, None]
    )
    lower, upper = (masses @ stats.norm.cdf(grid - level - mean) for mean in (0.5, -0.5))
    return SimpleNamespace(
        event=event_of(model, inputs),
        box=ImpreciseDistribution(inputs, {"R.mu": (-0.5, 0.5)}),
        exact={"lower": lower, "upper": upper},
    )


def shared_rate(count=100, level=140.0):
    """Exponential loads that share a rate in [0.97, 1.03]."""

    def build(theta):
        return joint(**{f"S{i}": ot.Exponential(theta[0]) for i in range(count)})

    model = ot.PythonFunction(count, 1, func_sample=lambda x: level - np.sum(x, axis=1)[:, None])
    lower, upper = stats.gamma.sf(level * np.array([1.03, 0.97]), count)
    return SimpleNamespace(
        event=event_of(model, build([1.0])),
        box=ImpreciseDistribution.FromFunction(build, {"rate": (0.97, 1.03)}),
        exact={"lower": lower, "upper": upper},
    )

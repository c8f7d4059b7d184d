"""Whether a model's output is noisy.

A likelihood takes any detail that the calls do not resolve, such as a kink, for noise. So it only
raises the suspicion, and a *twin* decides: a call so near another that a margin without noise
could hardly differ.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array
from .surrogate import Surrogate

#: How far a twin lies from its call, in scaled inputs.
TWIN = 0.005
#: What noise must gain in log-likelihood to be suspected; and how much more for each twin so far.
_SUSPECT, _FOR_EACH_TWIN, _MOST_TWINS = 2.5, 6.0, 3
#: Twins show noise if they differ by this share of what the fit expects, and by more than a slope.
_SHOWN = 0.1


def judge(
    noisy: Surrogate, gain: float, x: Array, values: Array, spread: Array
) -> tuple[bool, bool]:
    """Whether noise is shown, and whether a twin is due. `gain` is that of the `noisy` fit."""
    if gain < _SUSPECT:
        return False, False
    gaps = cdist(x / spread, x / spread)
    # Calls on both sides of the threshold may straddle a jump.
    first, second = np.nonzero(np.triu((gaps < 2 * TWIN) & (np.outer(values, values) > 0), 1))
    if len(first):
        residuals = noisy.output(values) - noisy.mean(x)
        rises = np.linalg.norm(noisy.slopes(x[first], spread), axis=1) * gaps[first, second]
        shown = abs(residuals[first] - residuals[second]) > np.maximum(_SHOWN * noisy.noise, rises)
        if shown.mean() >= 0.5:
            return True, False
    return False, len(first) < _MOST_TWINS and gain > _SUSPECT + _FOR_EACH_TWIN * len(first)


def twin(x: Array, values: Array, spread: Array, rng: np.random.Generator) -> Array:
    """Beside a call of middling size, towards another, so that it stays among possible inputs."""
    middle = np.argsort(abs(values))[len(values) // 3 : -(len(values) // 3) or None]
    row = rng.choice(middle)
    steps = x - x[row]
    lengths = np.linalg.norm(steps / spread, axis=1)
    other = np.argsort(lengths)[len(x) // 2]
    return x[[row]] + TWIN * steps[other] / lengths[other]

"""A one-sided confidence limit on a quantity, given the data that its inputs were fitted to.

The data give the fitted parameters a distribution. The limit is a quantile of Q(θ) under it, with
every other parameter at its worst. Q is read off the run, so this needs no model call.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._arrays import Array, placed
from .bounds import ParametricEstimate
from .estimates import Estimate
from .search import UPPER

#: The draws at which Q is evaluated to rank all the others, for each term of the regression.
_PILOT_DRAWS_A_TERM = 3
#: Up to this number of drawn parameters, the regression has their products too.
_FEW_PARAMETERS = 6
#: The draws at which Q is then evaluated, one from each stratum of that ranking.
_STRATA = 160
#: The half-width of the band of ranks that holds half of the strata, as a share of the risk.
_BAND = 0.4
#: The draws nearest to the limit, of which the most central one stands for it.
_NEIGHBOURS = 16
#: The most times that the worst values of the other parameters are sought.
_ROUNDS = 3
#: A change of the other parameters counts if it raises Q by this many standard errors.
_GAIN = 0.2


class Draws(NamedTuple):
    """Equally likely values of the parameters at `indices`, a row each; the normal scores of their
    ranks; and the limit's level."""

    indices: list[int]
    values: Array
    scores: Array
    level: float

    @classmethod
    def of(cls, indices: list[int], values: Array, level: float) -> Draws:
        ranks = values.argsort(axis=0).argsort(axis=0)
        scores = ndtri((ranks + 0.5) / len(values)) * (np.ptp(values, axis=0) > 0)
        return cls(indices, values, scores, level)

    def inside(self, low: Array, high: Array) -> Draws:
        """A run only covers its box, so a draw outside that moves to its edge."""
        low, high = low[self.indices], high[self.indices]
        shares = np.array([(self.values < low).mean(axis=0), (self.values <= high).mean(axis=0)])
        scores = np.clip(self.scores, *ndtri(shares.clip(1e-9, 1 - 1e-9)))
        return self._replace(values=np.clip(self.values, low, high), scores=scores)

    def towards(self, worst: Array, low: Array, high: Array) -> Array:
        """A first guess at the θ of the limit, from that of the upper bound between these ends. It
        takes the parameters that are at an end there to matter alike."""
        sides = np.sign(2 * worst - low - high)[self.indices]
        ranks = self.scores @ sides
        beyond = ranks >= np.quantile(ranks, 2 * self.level - 1)
        return np.clip(
            placed(worst, self.indices, self.values[beyond].mean(axis=0)[None]), low, high
        )


class _Quantile(NamedTuple):
    """`error` is what the finite number of draws leaves, and `theta` is typical of that value."""

    value: float
    error: float
    theta: Array


def _strata(level: float, count: int) -> tuple[Array, Array]:
    """The centres and the widths of strata of ranks in [0, 1]. They are narrowest at the level."""
    band = _BAND * min(level, 1 - level)
    angles = np.linspace(np.arctan(-level / band), np.arctan((1 - level) / band), count + 1)
    edges = level + band * np.tan(angles)
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def _ranking(estimate: ParametricEstimate, draws: Draws, theta: Array) -> Array:
    """The draws' positions in rising order of Q, by a quadratic in their normal scores. It is
    fitted to a few draws at random, and then also to a few about the quantile."""
    z = draws.scores
    terms = np.c_[np.ones(len(z)), z, z**2]
    if z.shape[1] <= _FEW_PARAMETERS:
        first, second = np.triu_indices(z.shape[1], 1)
        terms = np.c_[terms, z[:, first] * z[:, second]]
    count = _PILOT_DRAWS_A_TERM * terms.shape[1]
    rows, values = np.arange(count), np.empty(0)
    for _ in range(2):
        new = placed(theta, draws.indices, draws.values[rows[len(values) :]])
        values = np.r_[values, estimate.values(new)]
        levels, weights = values, np.ones(len(values))
        if estimate.quantity.probability:
            # The index is nearly linear in the scores. Far below the quantile it matters little,
            # and the sample may not even reach it.
            levels = ndtri(np.clip(values, 1e-30, 1 - 1e-12))
            weights = 1 / (1 + (levels - np.quantile(levels, 0.75)) ** 2)
        fit = np.linalg.lstsq(terms[rows] * weights[:, None], levels * weights, rcond=1e-6)[0]
        order = np.argsort(terms @ fit)
        rows = np.r_[rows, order[(_strata(draws.level, count)[0] * len(order)).astype(int)]]
    return order


def _quantile(estimate: ParametricEstimate, draws: Draws, theta: Array) -> _Quantile:
    """By stratified sampling, which a poor ranking only makes noisier. The parameters without
    draws are those of `theta`."""
    order = _ranking(estimate, draws, theta)
    ranks, widths = _strata(draws.level, _STRATA)
    thetas = placed(theta, draws.indices, draws.values[order[(ranks * len(order)).astype(int)]])
    values = estimate.values(thetas)
    rising = np.argsort(values, kind="stable")
    below = np.cumsum(widths[rising]) - widths[rising] / 2
    value = np.interp(draws.level, below, values[rising])

    misranked = (values > value) != (ranks > draws.level)
    variance = (widths[misranked] ** 2).sum() + draws.level * (1 - draws.level) / len(order)
    low, high = np.interp(draws.level + np.array([-1, 1]) * variance**0.5, below, values[rising])

    near = thetas[rising[np.argsort(abs(below - draws.level))[:_NEIGHBOURS]]]
    distances = (((near - near.mean(axis=0)) / (near.std(axis=0) + 1e-300)) ** 2).sum(axis=1)
    return _Quantile(float(value), float(high - low) / 2, near[distances.argmin()])


def _scaled(typical: Estimate, quantile: _Quantile) -> Estimate:
    """The quantile, with the errors of the estimate at its typical θ."""
    error = typical.error
    if typical.scale.logarithmic and typical.value > 0:
        error *= quantile.value / typical.value
    return typical._replace(value=quantile.value, error=float(np.hypot(error, quantile.error)))


def at_draw(
    estimate: ParametricEstimate, draws: Draws, theta: Array, ends: tuple[Array, Array], starts: int
) -> Estimate:
    """The upper bound between `ends`, with the drawn parameters held at their values in θ."""
    low, high = (end.copy() for end in ends)
    low[draws.indices] = high[draws.indices] = np.clip(theta, *ends)[draws.indices]
    return estimate.bound_within(low, high, UPPER, starts, theta)


def _limit(estimate: ParametricEstimate, draws: Draws, ends: tuple[Array, Array]) -> Estimate:
    inside = draws.inside(*ends)
    quantile = _quantile(estimate, inside, np.clip(estimate.bounds["upper"].theta, *ends))
    worst = at_draw(estimate, draws, quantile.theta, ends, 2)
    # Which values of the others are worst may depend on the draws, so the two take turns.
    for _ in range(_ROUNDS):
        if worst.value - estimate.values(quantile.theta[None])[0] <= _GAIN * worst.error:
            break
        further = _quantile(estimate, inside, worst.theta)
        if further.value <= quantile.value:
            break
        quantile = further
        worst = at_draw(estimate, draws, quantile.theta, ends, 1)
    return _scaled(worst, quantile)


def confidence_limit(
    estimate: ParametricEstimate, draws: Draws | None, ends: tuple[Array, Array] | None = None
) -> Estimate:
    """Over the whole box, or between `ends`. Without draws, it is the upper bound there."""
    upper = estimate.bounds["upper"]
    if draws is None or not upper.value:
        return upper if ends is None else estimate.bound_within(*ends, UPPER, 2, upper.theta)
    limits = ends or (estimate.space.low, estimate.space.high)
    key = "limit", draws.level, draws.values[:4], *limits
    limit = estimate.cached(lambda: _limit(estimate, draws, limits), *key)
    # Where the drawn parameters hardly matter, noise may put the two in either order.
    return upper if limit.value >= upper.value else estimate.floored(limit, upper)

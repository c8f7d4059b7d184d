"""What every family of one-dimensional laws offers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable, Optional

import numpy as np
from scipy import special

from .._typing import Array

LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)


#: The normal score of the smallest probability that a float holds.
LARGEST_SCORE = 37.5


Tails = tuple[Array, Array]


def score_of(below: Array, above: Array) -> Array:
    """The normal score of a probability, from whichever tail holds it precisely."""
    size = np.minimum(-special.ndtri(np.clip(np.minimum(below, above), 0, 0.5)), LARGEST_SCORE)
    return np.where(below < above, -size, size)


def minus_log(probability: Array, complement: Array) -> Array:
    return -np.where(probability < 0.5, np.log(probability), np.log1p(-complement))


def inverted(tails: Callable[[Array], Tails], below: Array, above: Array) -> Array:
    """The least x whose CDF reaches `below`, by bisection on the floats: so in any units."""

    def number(ranks: Array) -> Array:
        return np.sign(ranks) * abs(ranks).view(float)

    largest = np.array(1e300).view(np.int64)
    low, high = np.full(np.shape(below) or 1, -largest), np.full(np.shape(below) or 1, largest)
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
        at_middle = tails(number(middle))
        reached = np.where(below < above, at_middle[0] >= below, at_middle[1] <= above)
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return number(high)


@dataclass(frozen=True)
class Family:
    """Probabilities travel as pairs (below, above), so that both tails keep their digits."""

    def log_pdf(self, x: Array, *p: Array) -> Array:
        raise NotImplementedError

    def tails(self, x: Array, *p: Array) -> Tails:
        raise NotImplementedError

    def quantile(self, below: Array, above: Array, *p: Array) -> Array:
        below, above, *p_ = np.broadcast_arrays(below, above, *p)
        return inverted(lambda x: self.tails(x, *p_), below, above)

    @property
    def direct(self) -> bool:
        """Whether the quantile has a formula, rather than a search."""
        return type(self).quantile is not Family.quantile

    def support(self, *p: Array) -> Tails:
        never, always = np.array(0.0), np.array(1.0)
        return self.quantile(never, always, *p), self.quantile(always, never, *p)

    def atoms(self, *p: Array) -> list[Array]:
        """The values that have a probability of their own, which `log_pdf` gives there."""
        return []

    def cuts(self, *p: Array) -> tuple[float, float]:
        """The probabilities beyond which the lower and the upper tail are only extrapolated."""
        return 0.0, 0.0

    def score(self, x: Array, *p: Array) -> Array:
        return score_of(*self.tails(x, *p))

    def from_score(self, z: Array, *p: Array) -> Array:
        return self.quantile(special.ndtr(z), special.ndtr(-z), *p)


def log_normal(u: Array) -> Array:
    return -0.5 * u * u - LOG_SQRT_2PI


def step_edges(chances: Array) -> Array:
    """The scores at which a discrete law steps from one value to the next."""
    return score_of(np.cumsum(chances)[:-1], np.cumsum(chances[::-1])[::-1][1:])


#: A family with its native parameters; None for a discrete law that has no family.
Form = Optional[tuple[Family, list[float]]]

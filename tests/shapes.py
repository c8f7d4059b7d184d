"""The shapes of the generated problems: margins as models return them, in two features s and t.

`failing` gives the stretches of s that fail at each t, and `steps` the t at which those jump.
The level c sets how rare failure is.
"""

from typing import Callable, NamedTuple

import numpy as np
from numpy import inf, where


class Shape(NamedTuple):
    name: str
    margin: Callable
    failing: Callable
    steps: Callable = lambda c: []


def plane(s, t, c):
    return c - s - 0.4 * t


def beyond(root):
    return lambda t, c: [(root(t, c) + 0 * t, inf)]


def beyond_plane(shift=0.0):
    return beyond(lambda t, c: c - 0.4 * t + shift)


either = beyond(lambda t, c: where(t > c, -inf, c))


def hidden(s, t, c):
    """As TNO's problem 110: the slopes at the centre point away from the region that matters."""
    near = where(s < c - 0.5, 0.5 + 0.1 * (c - 0.5 - s), c - s)
    return np.minimum(near, where(t < c / 2, 0.3 + c / 2 - t, 0.3 * (c + 1 - t) / (c / 2 + 1)))


def life(s, t, c):
    """A pole at the endurance limit, and 1e9 for "never fails" below it."""
    excess = 2.5 - plane(s, t, c)
    return where(excess > 0, np.minimum(100 / excess, 1e9), 1e9) - 40


def ring(t, c):
    half = np.sqrt(np.maximum(c * c - 0.7 * t * t, 0))
    return [(-inf, -half), (half, inf)]


SHAPES = [
    Shape("plane", plane, beyond_plane()),
    Shape("convex", lambda s, t, c: c - s + 0.2 * t * t, beyond(lambda t, c: c + 0.2 * t * t)),
    Shape("concave", lambda s, t, c: c - s - 0.1 * t * t, beyond(lambda t, c: c - 0.1 * t * t)),
    Shape(
        "two sides",
        lambda s, t, c: c - abs(s + 0.3 * t),
        lambda t, c: [(-inf, -c - 0.3 * t), (c - 0.3 * t, inf)],
    ),
    Shape("series", lambda s, t, c: np.minimum(c - s, 4 * (c - t)), either, lambda c: [c]),
    Shape(
        "parallel",
        lambda s, t, c: np.maximum(c - s, 0.2 * c - t),
        beyond(lambda t, c: where(t > 0.2 * c, c, inf)),
        lambda c: [0.2 * c],
    ),
    Shape("hidden", hidden, beyond(lambda t, c: where(t > c + 1, -inf, c)), lambda c: [c + 1]),
    Shape(
        "band",
        lambda s, t, c: plane(s, t, c) ** 2 - 0.09,
        lambda t, c: [(c - 0.4 * t - 0.3, c - 0.4 * t + 0.3)],
    ),
    Shape(
        "collapse", lambda s, t, c: where(plane(s, t, c) < 0, -1e10, plane(s, t, c)), beyond_plane()
    ),
    Shape("life", life, beyond_plane()),
    Shape("rounded", lambda s, t, c: np.round(plane(s, t, c), 1), beyond_plane(0.05)),
    Shape("second mode at -999", lambda s, t, c: where(t > c, -999, c - s), either, lambda c: [c]),
    Shape(
        "wavy",
        lambda s, t, c: c - s + 0.6 * np.sin(1.5 * t),
        beyond(lambda t, c: c + 0.6 * np.sin(1.5 * t)),
    ),
    Shape("ring", lambda s, t, c: c * c - s * s - 0.7 * t * t, ring),
    Shape(
        "three regions",
        lambda s, t, c: np.minimum(np.minimum(c - s, 0.3 * (c + 0.3 + s)), (c - t) * (1 + s * s)),
        lambda t, c: [(-inf, where(t > c, c, -c - 0.3)), (c, inf)],
        lambda c: [c],
    ),
    Shape(
        "capped",
        lambda s, t, c: np.clip(c - s + 0.1 * t * t, -0.2, 0.8 * c),
        beyond(lambda t, c: c + 0.1 * t * t),
    ),
    Shape(
        "amplified",
        lambda s, t, c: where(plane(s, t, c) > -1, 1 - 1 / (1 + plane(s, t, c)), -inf),
        beyond_plane(),
    ),
    Shape(
        "brittle",
        lambda s, t, c: plane(s, t, c) + where(plane(s, t, c) < 0, -30, 0.5),
        beyond_plane(),
    ),
]

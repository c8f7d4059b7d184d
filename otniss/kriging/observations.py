"""What each call says about a smooth margin: its value, a range, or only its sign.

Real models return sentinels, caps, rounded figures and jumps. Reading a value as a mere sign is
never wrong, and only loses information, so every rule here errs that way.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array

#: A margin of this size stands for infinity, or for no value.
HUGE = 1e290
#: A value this many times the size of all the others, or this many times as steep, is no margin.
_OUTLYING, _STEEP = 100.0, 8.0
_FEWEST_TO_JUDGE = 4


class Observations(NamedTuple):
    """`values` has a column for each output. They hold where `ordinary`, to within half of `step`;
    elsewhere only `failed` does."""

    values: Array
    failed: Array
    ordinary: Array
    step: float = 0.0

    def take(self, rows: Array) -> Observations:
        return Observations(self.values[rows], self.failed[rows], self.ordinary[rows], self.step)


def _repeated(margins: Array) -> Array:
    _, inverse, counts = np.unique(margins, return_inverse=True, return_counts=True)
    return counts[inverse] > 1


def _on_a_grid(z: Array) -> Array:
    """The points that share each input with another. A smooth model repeats itself there too."""
    return np.all([_repeated(column) for column in z.T], axis=0)


def _outlying(margins: Array, among: Array) -> Array:
    """The few values, at most a quarter, that a wide gap in size parts from the rest."""
    sizes = np.sort(abs(margins[among]))[::-1]
    most = len(sizes) // _FEWEST_TO_JUDGE
    gaps = np.flatnonzero(sizes[:most] > _OUTLYING * sizes[1 : most + 1])
    return abs(margins) >= (sizes[gaps[-1]] if len(gaps) else np.inf)


def _across_a_jump(z: Array, margins: Array, among: Array) -> Array:
    """Values beyond the boundary that are far too steep a climb from those on the centre's side."""
    failed = margins <= 0
    at_home = failed == failed[np.argmin((z * z).sum(axis=1))]
    home, away = among & at_home, among & ~at_home
    if home.sum() < _FEWEST_TO_JUDGE - 1 or not away.any():
        return np.zeros(len(z), bool)

    def steepest(rows: Array) -> Array:
        rises = abs(margins[rows, None] - margins[home])
        return (rises / np.maximum(cdist(z[rows], z[home]), 1e-300)).max(axis=1)

    steep = steepest(away) > _STEEP * steepest(home).max()
    return away & (abs(margins) >= abs(margins[away][steep]).min(initial=np.inf) / 2)


def _rounding(margins: Array, repeated: Array) -> tuple[float, float]:
    """The step of the lattice that the values lie on, or 0; and the margin where signs change.

    Round inputs give round values too. So the newest calls, which learning chose, must bear it out.
    """
    levels = np.unique(margins)
    if len(levels) < _FEWEST_TO_JUDGE or not repeated.any():
        return 0.0, 0.0
    anchor = min(margins[repeated], key=abs)
    for step in abs(levels[levels != anchor] - anchor).min() / np.arange(1, 6):
        on_it = abs((counts := (margins - anchor) / step) - counts.round()) < 1e-4
        # Rounding to significant digits leaves the smaller outputs off the lattice.
        most = len(np.unique(margins[on_it])) >= max(0.7 * len(levels), _FEWEST_TO_JUDGE)
        if most and on_it[-2:].any():
            slack = -1e-4 if (margins == 0).any() else 1e-4
            least_safe = anchor - step * np.floor(anchor / step + slack)
            return float(step), float(least_safe - step / 2)
    return 0.0, 0.0


def observe(z: Array, margins: Array) -> Observations:
    """`z` are distinct scaled inputs, in the order of their calls."""
    repeated, ordinary = _repeated(margins), abs(margins) < HUGE
    ordinary &= ~(repeated & ((margins == margins.min()) | (margins == margins.max())))
    ordinary &= ~_outlying(margins, ordinary)
    repeated &= np.isin(margins, margins[~_on_a_grid(z)])
    step, boundary = _rounding(margins[ordinary], repeated[ordinary])
    if not step:
        ordinary &= ~repeated
        ordinary &= ~_across_a_jump(z, margins, ordinary)
    values = np.where(ordinary, margins - boundary, margins)
    return Observations(values[:, None], margins <= 0, ordinary, step)


def suspicious(table: Array) -> Array:
    """A quick look at many outputs: those that repeat a failure, or have a wild value."""
    least, sizes = table.min(axis=0), abs(table)
    repeated = (least <= 0) & ((table == least).sum(axis=0) > 1) & (table.max(axis=0) > least)
    wild = sizes.max(axis=0) / _OUTLYING > np.quantile(sizes, 0.6, axis=0)
    return repeated | wild | (sizes.max(axis=0) > HUGE)

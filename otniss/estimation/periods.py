"""When failures first occur, as a factor of each point's weight.

A point holds lasting inputs, and one draw of the renewed ones. It counts for a period in which it
fails, times the chance that its lasting inputs have survived all earlier periods. That chance comes
from fresh draws for each of those. Only a period in which some draws fail and others do not needs
their weights, so no weight is a product over all the periods.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import softmax

from .._typing import Array
from ..densities.weighted import WeightedSample
from ..laws.groups import Block, Group
from ..laws.structure import Structure
from ..laws.varying import remembered
from .quantity import Quantity
from .weights import Weights

_KEPT, _NEVER = 64, 1e-12


@dataclass(frozen=True)
class Periods:
    """What a part adds to its sample for a lifetime.

    Attributes
    ----------
    shares
        A row for each point, a column for each period: the share of its weight that fails then.
    earlier
        A row for each fresh draw of a period in which any failed: its point, its period, its row in
        `draws`, and whether it failed.
    draws, log_weights
        Inputs of which the `renewed` ones count; times their density at θ, a weight has a mean
        of 1.
    doubts, resolutions
        For each period: the relative error that a surrogate leaves, and as in `Quantity`.
    window
        The first period in which a failure counts, given none before; and the one after the last.
    """

    times: Array
    renewed: Array
    shares: Array
    earlier: Array
    draws: Array
    log_weights: Array
    doubts: Array
    resolutions: Array
    window: Array

    def doubted(self, doubts: Array) -> Periods:
        """With at least these doubts."""
        return replace(self, doubts=np.maximum(self.doubts, doubts))

    def quantity(
        self, structure: Structure, sample: WeightedSample, window: Sequence[int], **errors: float
    ) -> Quantity:
        """The probability that the first failure falls in a window."""
        rows = np.flatnonzero(self.shares[:, window[0] : window[1]].any(axis=1))
        groups = [g for g in structure.groups if g.parameters and g.variables[0] in self.renewed]
        renewed = [block for block in structure.blocks if set(block.groups) & set(groups)]
        factor, sample = _Survival(self, rows, window, groups, renewed), sample.take(rows)
        weights = (
            softmax(Weights(structure.blocks, sample).at(structure.space.center[None])[0])
            if len(rows)
            else np.empty(0)
        )
        masses = weights @ self.shares[rows, window[0] : window[1]] + 1e-300
        errors["tolerance"] += float(masses @ self.doubts[window[0] : window[1]] / masses.sum())
        errors["resolution"] = float(self.resolutions[window[0] : window[1]].max())
        blocks: list = [block for block in structure.blocks if block not in renewed]
        if renewed:
            blocks.append(factor)
            sample = replace(sample, points=np.c_[sample.points, np.arange(len(rows))])
        else:
            sample = sample.scaled(factor.log_shares(structure.space.center))
        quantity = Quantity(blocks, sample, 0.0, True, **errors)
        quantity.portable = False
        return quantity


class _Survival:
    """In the place of the `blocks` that hold renewed inputs. A point's last column is its row."""

    def __init__(
        self,
        periods: Periods,
        rows: Array,
        window: Sequence[int],
        groups: list[Group],
        blocks: list[Block],
    ) -> None:
        self._groups, self._blocks, self._known = groups, blocks, dict[bytes, Array]()
        self.parameters = sorted({i for block in blocks for i in block.parameters})
        first, end = window
        shares = periods.shares[rows, :end] * (np.arange(end) >= first)
        # What a point has from each period on.
        ahead = np.cumsum(np.c_[shares, np.zeros(len(rows))][:, ::-1], axis=1)[:, ::-1]
        table = periods.earlier[
            np.isin(periods.earlier[:, 0], rows) & (periods.earlier[:, 1] < end)
        ]
        owners = np.searchsorted(rows, table[:, 0])
        kept = ahead[owners, table[:, 1] + 1] > 0
        owners, table = owners[kept], table[kept]
        used, self._draws = np.unique(table[:, 2], return_inverse=True)
        self._points, self._log_weights = periods.draws[used], periods.log_weights[used]
        # A cell is a period of a point in which some draw failed. They are in order.
        cells, self._cell_starts, cell, counts = np.unique(
            owners * end + table[:, 1], True, True, True
        )
        # A draw estimates the chance of failure by its weight if it fails, or by 1 less its weight
        # if it does not. The other draws choose between the two, so that there is no bias.
        self._failed = np.bincount(cell, table[:, 3]) / counts
        self._pulls = (table[:, 3] - self._failed[cell]) / np.maximum(counts - 1, 1)[cell]
        owners, self._whole = cells // end, ahead[:, 0]
        self._ahead = ahead[owners, cells % end + 1]
        self._owners, self._starts, self._places = np.unique(
            owners, return_index=True, return_inverse=True
        )

    def log_shares(self, theta: Array) -> Array:
        """Each cell takes from all later periods its chance of being the first failure."""
        shares = self._whole.copy()
        if len(self._draws):
            logs = sum(
                (g.log_density(self._points, theta[None])[0] for g in self._groups),
                self._log_weights,
            )
            chances = self._failed + np.add.reduceat(
                np.exp(logs)[self._draws] * self._pulls, self._cell_starts
            )
            chances = np.minimum(np.nan_to_num(chances), 1 - _NEVER)
            before = np.cumsum(steps := np.log1p(-chances)) - steps
            survived = np.exp(before - before[self._starts][self._places])
            shares[self._owners] -= np.add.reduceat(survived * chances * self._ahead, self._starts)
        return np.log(np.maximum(shares, _NEVER * self._whole))

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        rows, table = x[:, -1].astype(int), np.zeros((len(thetas), len(x)))
        for own, theta in zip(table, thetas):
            key = theta[self.parameters]
            own += remembered(self._known, key, partial(self.log_shares, theta), _KEPT)[rows]
        return sum((block.log_density(x, thetas) for block in self._blocks), table)


def joined_periods(several: Sequence[Periods]) -> Periods:
    """For their samples, one after another."""
    offsets = np.cumsum([[0] * 4] + [[len(p.shares), 0, len(p.draws), 0] for p in several], axis=0)
    return replace(
        several[0],
        shares=np.vstack([periods.shares for periods in several]),
        earlier=np.vstack([periods.earlier + offset for periods, offset in zip(several, offsets)]),
        draws=np.vstack([periods.draws for periods in several]),
        doubts=np.max([periods.doubts for periods in several], axis=0),
        resolutions=np.max([periods.resolutions for periods in several], axis=0),
        log_weights=np.concatenate([periods.log_weights for periods in several]),
    )

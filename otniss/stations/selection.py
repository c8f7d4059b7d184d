"""Which parameters need stations, because reweighting one sample cannot cover their range."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from .._arrays import Array, placed
from .._openturns import naming
from ..laws.groups import Block, Single
from ..laws.marginals import CENTRAL_SCORE, Law, are_disjoint
from ..laws.structure import Structure

#: Maximum number of parameters with stations.
MAX_STATION_PARAMETERS = 50
#: Largest ratio of the widths of a marginal at the two ends of a parameter's range.
_MAX_WIDENING = 30.0
#: Number of points on which the overlap of two joint distributions is estimated.
_POINTS = 1024
#: That estimate is only made for a block whose inputs times its parameters are fewer than this.
_MAX_BLOCK_SIZE = 2000


def parameters_needing_stations(structure: Structure) -> list[int]:
    """The parameters that need stations.

    They are the constants, and those that give distributions which hardly overlap at the two ends
    of their range: of one input, or of several together.
    """
    space = structure.space
    found = set(structure.moving)
    for variable, marginal in structure.marginals_under(space.imprecise).items():
        if marginal.discrete:
            continue
        with naming(repr(structure.variables[variable])):
            for law in marginal.variants:
                found.update(i for i in law.parameters if _separates(law, space.corners([i], 2)))
    candidates = set(space.imprecise) - found - set(space.choices)
    if blocks := [block for block in structure.blocks if _is_small_and_joint(block)]:
        u = np.random.default_rng(0).standard_normal((_POINTS, len(structure.variables)))
        for block in blocks:
            parameters = candidates.intersection(block.parameters)
            found.update(i for i in parameters if _separates_jointly(structure, block, i, u))
    return sorted(found)


def _separates(law: Law, ends: Array) -> bool:
    """Whether a marginal's central intervals at two θ are disjoint, or of very different widths."""
    intervals = law.central_intervals(ends)
    widths = np.ptp(intervals, axis=1)
    widens = law.continuous and widths.max() > _MAX_WIDENING * widths.min()
    return are_disjoint(intervals) or bool(widens)


def _is_small_and_joint(block: Block) -> bool:
    if len(block.groups) == 1 and isinstance(block.groups[0], Single):
        return False
    inputs = sum(len(group.variables) for group in block.groups)
    return inputs * len(block.parameters) < _MAX_BLOCK_SIZE


def _separates_jointly(structure: Structure, block: Block, index: int, u: Array) -> bool:
    """Whether the likelihood ratio nearly always tells at which end of its range a parameter is."""
    space = structure.space
    ends = placed(space.picking(index), [index], space.parameters[index].grid(2)[:, None])
    # A conditional input needs the inputs that it is given, which may lie outside the block.
    groups = structure.groups if any(group.depth for group in block.groups) else block.groups
    low, high = (
        block.log_density(structure.from_normal(u, theta[None], groups), ends) for theta in ends
    )
    mistaken = (low[1] >= low[0]).mean() + (high[0] >= high[1]).mean()
    return bool(mistaken < 2 * ndtr(-CENTRAL_SCORE))

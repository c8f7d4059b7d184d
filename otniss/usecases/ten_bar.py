"""A plane truss of ten bars, by finite elements."""

from __future__ import annotations

from functools import cache

import numpy as np
import openturns as ot

from .._arrays import Array
from .._checks import number
from ._base import UseCase, bar_stiffness, normal_inputs_with_imprecise_variation, solver_model

#: Mean of each input, in SI units.
_MEANS = {"q": 1.0, "E": 100e9, "P1": 80e3, "P2": 10e3, "P3": 10e3}
#: Section of every bar, in square metres.
_SECTION = 1e-3


class TenBar(UseCase):
    """A cantilever truss of ten bars, which fails when its tip moves down too far.

    Two square bays of side `q` stand out from a wall, on which two nodes are pinned. Each bay has
    two chords, two diagonals and an upright at its outer end. All the bars have a section of
    0.001 m² and the Young's modulus `E`. The output is the downward displacement of the upper tip
    node, in metres.

    The inputs are independent and normal, with coefficients of variation in [0.04, 0.05].

    ===== ======= =============================================
    Input Mean    Meaning
    ===== ======= =============================================
    q     1 m     side of a bay
    E     100 GPa Young's modulus
    P1    80 kN   downward load on the lower middle node
    P2    10 kN   downward load on the lower tip node
    P3    10 kN   load on the upper tip node, towards the wall
    ===== ======= =============================================

    Parameters
    ----------
    limit : float
        The displacement above which the truss fails, in metres.

    Notes
    -----
    The inputs are those of Wei et al., *Non-intrusive stochastic analysis with parameterized
    imprecise probability models*, parts I (section 5.2) and II (section 6.2). The layout of the
    loads is a reconstruction. It gives the probabilities of part II with a limit of 0.004 m, and
    those of part I with 0.0033 m, although that paper states 0.0035 m.

    Examples
    --------
    >>> from otniss.usecases import TenBar
    >>> truss = TenBar()
    >>> round(truss.model(truss.distribution.getMean())[0], 5)
    0.00291
    """

    def __init__(self, limit: float = 0.004) -> None:
        model = solver_model(tip_displacement, _MEANS, "displacement", block_size=16384)
        box = normal_inputs_with_imprecise_variation(_MEANS, [(0.04, 0.05)] * len(_MEANS))
        super().__init__(model, box, ot.Greater(), number(limit, "limit"), f"TenBar({limit:g})")


def tip_displacement(points: Array) -> Array:
    """The downward displacement of the upper tip node, for rows of (q, E, P1, P2, P3)."""
    side, modulus, loads = points[:, 0], points[:, 1], points[:, 2:]
    # The stiffness of every bar is proportional to E A / q, so one solve serves all the points.
    return loads @ _unit_displacements() * side / (modulus * _SECTION)


@cache
def _unit_displacements() -> Array:
    """The output under each of the three loads at 1 N, when q = E A = 1."""
    nodes = np.array([(x, y) for x in (0.0, 1.0, 2.0) for y in (0.0, 1.0)])
    bay = np.array([(0, 2), (1, 3), (0, 3), (1, 2), (2, 3)])
    stiffness = bar_stiffness(nodes, [*bay, *(bay + 2)])
    lower_middle, lower_tip, upper_tip = 2, 4, 5
    loads = np.zeros((*nodes.shape, 3))
    loads[lower_middle, 1, 0] = loads[lower_tip, 1, 1] = loads[upper_tip, 0, 2] = -1.0
    free = np.repeat(nodes[:, 0] > 0, 2)
    moves = np.zeros((nodes.size, 3))
    moves[free] = np.linalg.solve(stiffness[np.ix_(free, free)], loads.reshape(-1, 3)[free])
    return -moves.reshape(loads.shape)[upper_tip, 1]

"""A wing box of bars and membrane plates, by finite elements."""

from __future__ import annotations

from functools import cache
from itertools import combinations, product

import numpy as np
import openturns as ot

from .._arrays import Array
from ._base import UseCase, bar_stiffness, normal_inputs_with_imprecise_variation, solver_model

#: Mean of each input, in SI units.
_MEANS = {"A": 1e-3, "LX": 0.6, "LY": 0.2, "LZ": 0.4, "E": 71e9, "P": 1500.0, "TH": 0.003}
#: Poisson's ratio of the plates.
_POISSON = 0.3
#: Displacement above which the box fails, in metres.
_LIMIT = 0.00115

#: The nodes in units of (LX, LY, LZ), from the root to the tip.
NODES = np.array([(x, y, z) for z, y, x in product(range(4), range(2), range(2))], dtype=float)
#: The number of the node at each position.
_NODE_AT = {tuple(node): index for index, node in enumerate(NODES)}
#: A unit step along each axis.
_STEPS = np.eye(3)
#: The two axes of each plane of plates.
_PLANES = list(combinations(range(3), 2))
#: Number of displacements that are clamped: three at each of the first four nodes.
_ROOT_UNKNOWNS = 12


class WingBox(UseCase):
    """A cantilever wing box of 28 bars and 16 plates, which fails when its tip rises too far.

    The box has three bays of length `LZ` along the span, a chord `LX` and a height `LY`. Its 16
    nodes are the corners of four rectangular sections, of which the first is clamped. Bars run
    along the four edges of each section and the four spanwise edges of each bay. Membrane plates,
    with a Poisson's ratio of 0.3, fill the four sections and the four walls of each bay. Each of
    the six free upper nodes carries an upward load `P`. The output is the upward displacement of
    an upper tip node, in metres, and the box fails above 0.00115 m.

    The inputs are independent and normal, with coefficients of variation in [0.08, 0.12].

    ===== ======== =======================
    Input Mean     Meaning
    ===== ======== =======================
    A     0.001 m² section of the bars
    LX    0.6 m    chord
    LY    0.2 m    height
    LZ    0.4 m    length of a bay
    E     71 GPa   Young's modulus
    P     1500 N   load on a node
    TH    0.003 m  thickness of the plates
    ===== ======== =======================

    Notes
    -----
    The inputs and the numbers of elements are those of Wei et al., *Non-intrusive stochastic
    analysis with parameterized imprecise probability models: I. performance estimation*, section
    5.3. The layout, the loads and the limit are our own, so this model does not reproduce that
    paper's tables. The limit gives a similar probability, about 0.07, at the centre of the box.

    Examples
    --------
    >>> from otniss.usecases import WingBox
    >>> wing = WingBox()
    >>> round(wing.model(wing.distribution.getMean())[0], 6)
    0.000696
    """

    def __init__(self) -> None:
        model = solver_model(tip_displacement, _MEANS, "displacement", block_size=128)
        box = normal_inputs_with_imprecise_variation(_MEANS, [(0.08, 0.12)] * len(_MEANS))
        super().__init__(model, box, ot.Greater(), _LIMIT)


def tip_displacement(points: Array) -> Array:
    """The upward displacement of the last node, for rows of (A, LX, LY, LZ, E, P, TH)."""
    section, lengths = points[:, 0], points[:, 1:4]
    modulus, load, thickness = points[:, 4:].T
    free = slice(_ROOT_UNKNOWNS, None)
    parts = stiffness_parts(_POISSON)[:, free, free]
    stiffness = np.tensordot(part_weights(section, lengths, thickness), parts, axes=1)
    unit_loads = np.outer(NODES[:, 1] == 1, _STEPS[1]).reshape(1, -1, 1)[:, free]
    moves = np.linalg.solve(stiffness, unit_loads).reshape(len(points), -1, 3)
    return moves[:, -1, 1] * load / modulus


def part_weights(section: Array, lengths: Array, thickness: Array) -> Array:
    """The factor of each of the `stiffness_parts` in the stiffness matrix for E = 1."""
    weights = list(section / lengths.T)
    for first, second in _PLANES:
        aspect = lengths[:, second] / lengths[:, first]
        weights += [thickness * aspect, thickness / aspect, thickness]
    return np.column_stack(weights)


@cache
def stiffness_parts(poisson: float) -> Array:
    """Twelve matrices free of the inputs: one an axis for bars, then three a plane for plates."""
    parts = [bar_stiffness(NODES, _elements([step])) for step in _STEPS]
    for first, second in _PLANES:
        along, across = _STEPS[first], _STEPS[second]
        plates = np.zeros((3, NODES.size, NODES.size))
        for corners in _elements([along, along + across, across]):
            unknowns = np.concatenate([3 * corners + first, 3 * corners + second])
            plates[:, unknowns[:, None], unknowns] += _membrane_parts(poisson)
        parts.extend(plates)
    return np.array(parts)


def _elements(offsets: list[Array]) -> Array:
    """The nodes of every element that has one node at each of these offsets from its first."""
    shapes = ([node, *(node + offsets)] for node in NODES)
    candidates = np.array([[_NODE_AT.get(tuple(at), -1) for at in shape] for shape in shapes])
    return candidates[(candidates >= 0).all(axis=1)]


def _membrane_parts(poisson: float) -> Array:
    """The terms in b / a, a / b and 1 of the stiffness of an a by b rectangle, with E t = 1.

    The unknowns are u at the four corners in turn, then v. The energy is that of the mean strain
    plus that of a beam for each bending mode. A bilinear element would add a spurious shear to
    the bending, which makes the long webs too stiff.
    """
    slope_x = np.array([-1, 1, 1, -1]) / 2
    slope_y = np.array([-1, -1, 1, 1]) / 2
    bending = np.array([1, -1, 1, -1]) / np.sqrt(12)
    (u_x, u_y, u_bent), (v_x, v_y, v_bent) = (
        np.kron(component, [slope_x, slope_y, bending]) for component in np.eye(2)
    )
    direct, shear = 1 / (1 - poisson**2), 1 / (2 + 2 * poisson)
    coupling = poisson * direct * np.outer(u_x, v_y) + shear * np.outer(u_y, v_x)
    return np.array(
        [
            direct * np.outer(u_x, u_x) + shear * np.outer(v_x, v_x) + np.outer(u_bent, u_bent),
            direct * np.outer(v_y, v_y) + shear * np.outer(u_y, u_y) + np.outer(v_bent, v_bent),
            coupling + coupling.T,
        ]
    )

"""A whole assessment: a corroded quay wall of anchored sheet piles, from test data to a true Pf.

The wall is analysed for free earth support, per metre of quay, in kN, m and MPa. The data are made
up. The true upper bound takes the ends of the intervals from the box, and nothing else of otniss.
"""

from functools import lru_cache

import numpy as np
import openturns as ot
from scipy.special import log_ndtr

import otniss
from tests import design_points

TARGET = 3.8

# fmt: off
DATA = {
    # The friction angle of the fill, in degrees.
    "friction": [
        34.1, 35.6, 33.2, 36.0, 34.8, 35.1, 32.9, 34.4, 36.7, 33.8, 35.3, 34.6, 33.5, 35.9, 34.2,
        35.0,
    ],
    # The yield strength of coupons from the piles.
    "fy": [302, 288, 315, 296, 279, 308, 321, 293, 299, 285, 311, 304],
    # The yearly peak load on the quay, in kPa.
    "surcharge": [
        21.4, 18.2, 25.9, 19.7, 23.1, 17.5, 29.8, 20.6, 22.3, 18.9, 24.4, 16.8, 21.0, 26.7, 19.3,
        22.8, 20.1, 18.5, 23.9, 21.7,
    ],
}
# fmt: on
FACTORIES = {
    "friction": ot.NormalFactory(),
    "fy": ot.LogNormalFactory(),
    "surcharge": ot.GumbelFactory(),
    "weight": ot.Normal(19.0, 0.6),  # Of the fill, in kN/m³.
    "lag": ot.Gumbel(0.12, 0.6),  # How far the water behind the wall is above the tide.
    "fy_rod": ot.LogNormal(5.95, 0.06),
    "model_error": ot.LogNormal(0.0, 0.07),
    "loss": ot.Dirac(1.0),  # To corrosion, on each face, in mm.
}
INTERVALS = {"weight.mu": (18.5, 19.5), "lag.gamma": (0.5, 0.7), "loss": (0.5, 1.5)}

#: Pf is greatest where these are least, and all the other parameters greatest.
FAVOURABLE = ["friction.mu", "fy.muLog"]

# Depths below the quay, and the distance between tie rods, in m.
_LENGTH, _SEABED, _TIDE, _ANCHOR, _ROD_SPACING = 13.0, 7.0, 3.0, 1.3, 2.4
# Before corrosion, in mm.
_THICKNESS, _ROD_DIAMETER = 12.0, 51.5
# Section moduli in m³, and an area in m².
_MODULUS, _WALING_MODULUS, _WEB_AREA = 3.5e-3, 1.0e-3, 7e-3
_SLICE = 0.1
_DEPTHS = np.arange(_SLICE / 2, _LENGTH, _SLICE)
_SECTIONS = np.linspace(0, _LENGTH, 14)

NAMES = [
    *(f"moment at {depth:.0f} m" for depth in _SECTIONS),
    *("shear", "tie rod", "waling", "toe", "rod spacing", "pile length"),
]


def _forces(friction, surcharge, weight, lag):
    """The net force on each slice, and the share of the passive resistance that balances it."""
    active = np.tan(np.radians(45 - friction / 2)) ** 2
    behind, in_front = (
        10 * np.maximum(_DEPTHS - _TIDE + lag, 0),
        10 * np.maximum(_DEPTHS - _TIDE, 0),
    )
    driving = active * (surcharge + weight * _DEPTHS - behind) + behind - in_front
    # Friction on the wall adds half to Rankine's passive pressure.
    resisting = 1.5 / active * (weight - 10) * np.maximum(_DEPTHS - _SEABED, 0)
    arms = _DEPTHS[:, None] - _ANCHOR
    mobilised = (driving @ arms) / (resisting @ arms)
    return _SLICE * (driving - mobilised * resisting), mobilised


def utilisations(x):
    """A column for each of `NAMES`. The moments at both ends are zero, and the last two are rules
    of detailing that no input changes."""
    friction, fy, surcharge, weight, lag, fy_rod, model_error, loss = np.hsplit(np.array(x), 8)
    forces, mobilised = _forces(friction, surcharge, weight, lag)
    forces = model_error * forces
    anchor = forces.sum(axis=1, keepdims=True)
    moments = anchor * np.maximum(_SECTIONS - _ANCHOR, 0)
    moments -= forces @ np.maximum(_SECTIONS - _DEPTHS[:, None], 0)
    shear = anchor - forces[:, _DEPTHS < _ANCHOR].sum(axis=1, keepdims=True)
    pile_strength = 1e3 * fy * (1 - 2 * loss / _THICKNESS)
    rod_area = np.pi / 4 * (_ROD_DIAMETER - 2 * loss) ** 2
    return np.hstack(
        [
            abs(moments) / (_MODULUS * pile_strength),
            np.sqrt(3) * shear / (_WEB_AREA * pile_strength),
            1e3 * anchor * _ROD_SPACING / (rod_area * fy_rod),
            anchor * _ROD_SPACING**2 / 10 / (_WALING_MODULUS * pile_strength),
            model_error * mobilised,
            np.tile([_ROD_SPACING / 3.0, _LENGTH / 24.0], (len(fy), 1)),
        ]
    )


@lru_cache
def box():
    return otniss.ImpreciseDistribution.FromSample(DATA, FACTORIES, 0.95, INTERVALS)


def ranges():
    interval = box().getParameterRange()
    ends = zip(interval.getLowerBound(), interval.getUpperBound())
    return dict(zip(box().getParameterDescription(), ends))


def worst_case():
    return {name: low if name in FAVOURABLE else high for name, (low, high) in ranges().items()}


def physical(u, theta):
    """The inputs at the standard normal points `u`, for the parameters named in `theta`."""
    gumbel = -np.log(-log_ndtr(u))
    lag_scale = FACTORIES["lag"].getBeta()
    rod, error = FACTORIES["fy_rod"], FACTORIES["model_error"]
    return np.column_stack(
        [
            theta["friction.mu"] + theta["friction.sigma"] * u[:, 0],
            np.exp(theta["fy.muLog"] + theta["fy.sigmaLog"] * u[:, 1]),
            theta["surcharge.gamma"] + theta["surcharge.beta"] * gumbel[:, 2],
            theta["weight.mu"] + FACTORIES["weight"].getStandardDeviation()[0] * u[:, 3],
            theta["lag.gamma"] + lag_scale * gumbel[:, 4],
            np.exp(rod.getMuLog() + rod.getSigmaLog() * u[:, 5]),
            np.exp(error.getMuLog() + error.getSigmaLog() * u[:, 6]),
            np.full(len(u), theta["loss"]),
        ]
    )


def true_probability(theta, precision=0.01):
    """Pf with its relative error, and how often each output governs."""

    def outputs(u):
        return utilisations(physical(u, theta))

    found = design_points.find_design_points(outputs, len(FACTORIES) - 1)
    return design_points.estimate(outputs, found.points, precision)


@lru_cache
def true_upper_bound():
    return true_probability(worst_case(), 0.005)

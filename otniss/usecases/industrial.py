"""Two standard benchmarks for surrogates: a damped oscillator, and a truss of 23 bars."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import openturns as ot

from .._arrays import Array
from ..inputs.distribution import ImpreciseDistribution
from ._base import UseCase, bar_stiffness, named_inputs, solver_model

#: Number of bays of the truss.
_BAYS = 6
#: Length of a bay, in metres.
_BAY_LENGTH = 4.0
#: Height of the truss, in metres.
_HEIGHT = 2.0


def _lognormal(mean: float, variation: float) -> Any:
    return ot.LogNormalMuSigma(mean, variation * mean).getDistribution()


class DampedOscillator(UseCase):
    """A light secondary mass on a primary one, under white noise at the base.

    The secondary spring fails if its capacity `Fs` is below three times the root mean square of
    its force. That force peaks where the two masses are in tune, along a ridge that runs across
    four inputs. The inputs are independent and lognormal, in consistent units.

    ====== ============ ============ ====================================
    Input  Mean         Variation    Meaning
    ====== ============ ============ ====================================
    mp, ms 1.5, 0.01    0.1          primary and secondary mass
    kp, ks 1, 0.01      0.2          their stiffnesses
    zp     [0.04, 0.06] 0.4          primary damping ratio
    zs     0.02         [0.4, 0.6]   secondary damping ratio
    S0     100          0.1          intensity of the noise
    Fs     [15, 20]     0.1          capacity of the secondary spring
    ====== ============ ============ ====================================

    Examples
    --------
    >>> from otniss.usecases import DampedOscillator
    >>> case = DampedOscillator()
    >>> round(case.model(case.distribution.getMean())[0], 1)
    13.2
    """

    def __init__(self) -> None:
        ranges = {"Fs.mean": (15.0, 20.0), "zs.cov": (0.4, 0.6), "zp.mean": (0.04, 0.06)}
        box = ImpreciseDistribution.FromFunction(_oscillator_inputs, ranges)
        model = solver_model(spring_margin, box.getDescription(), "margin", block_size=16384)
        super().__init__(model, box, ot.Less(), 0.0, "DampedOscillator")


def _oscillator_inputs(theta: Sequence[float]) -> ot.Distribution:
    moments = {
        "mp": (1.5, 0.1),
        "ms": (0.01, 0.1),
        "kp": (1.0, 0.2),
        "ks": (0.01, 0.2),
        "zp": (theta[2], 0.4),
        "zs": (0.02, theta[1]),
        "S0": (100.0, 0.1),
        "Fs": (theta[0], 0.1),
    }
    return named_inputs({name: _lognormal(*pair) for name, pair in moments.items()})


def spring_margin(points: Array) -> Array:
    """Capacity less three RMS forces, for rows of (mp, ms, kp, ks, zp, zs, S0, Fs)."""
    mp, ms, kp, ks, zp, zs, intensity, capacity = points.T
    wp, ws = np.sqrt(kp / mp), np.sqrt(ks / ms)
    w, z = (wp + ws) / 2, (zp + zs) / 2
    alone = np.pi * intensity / (4 * zs * ws**3)
    detuning = zp * zs * (4 * z**2 + ((wp - ws) / w) ** 2) + ms / mp * z**2
    coupling = zs * wp * (zp * wp**3 + zs * ws**3) / (4 * w**4 * detuning)
    return capacity - 3 * ks * np.sqrt(alone * coupling)


class TwentyThreeBar(UseCase):
    """A simply supported truss of 23 bars, which fails when its middle sags by over 0.12 m.

    It spans 24 m in six bays, and is 2 m high. Six loads act on its upper nodes.

    ====== ========= ===================================================================
    Input  Family    Mean and scatter
    ====== ========= ===================================================================
    E1     lognormal chords' modulus: [200, 220] GPa, variation 0.1
    E2     lognormal diagonals' modulus: 210 GPa, variation 0.1
    A1     lognormal chords' section: 0.002 m², variation [0.08, 0.12]
    A2     lognormal diagonals' section: 0.001 m², variation 0.1
    P1..P6 Gumbel    50 kN, deviation 7.5 kN; but P3's mean is in [45, 55] kN, and P4's
                     deviation in [6, 9] kN
    ====== ========= ===================================================================

    Examples
    --------
    >>> from otniss.usecases import TwentyThreeBar
    >>> truss = TwentyThreeBar()
    >>> round(truss.model(truss.distribution.getMean())[0], 4)
    0.0778
    """

    def __init__(self) -> None:
        ranges = {
            "E1.mean": (200e9, 220e9),
            "A1.cov": (0.08, 0.12),
            "P3.mean": (45e3, 55e3),
            "P4.std": (6e3, 9e3),
        }
        box = ImpreciseDistribution.FromFunction(_truss_inputs, ranges)
        model = solver_model(midspan_sag, box.getDescription(), "sag", block_size=16384)
        super().__init__(model, box, ot.Greater(), 0.12, "TwentyThreeBar")


def _truss_inputs(theta: Sequence[float]) -> ot.Distribution:
    bars = {"E1": (theta[0], 0.1), "E2": (210e9, 0.1), "A1": (2e-3, theta[1]), "A2": (1e-3, 0.1)}
    loads = {f"P{i + 1}": (50e3, 7.5e3) for i in range(_BAYS)}
    loads.update(P3=(theta[2], 7.5e3), P4=(50e3, theta[3]))
    marginals = {name: _lognormal(*pair) for name, pair in bars.items()}
    marginals.update(
        {name: ot.GumbelMuSigma(*pair).getDistribution() for name, pair in loads.items()}
    )
    return named_inputs(marginals)


def midspan_sag(points: Array) -> Array:
    """The truss is statically determinate, so the sag is linear in the bars' flexibilities."""
    flexibilities = 1 / (points[:, :2] * points[:, 2:4])
    return ((points[:, 4:] @ _unit_sags()) * flexibilities).sum(axis=1)


@cache
def _unit_sags() -> Array:
    """The sag under each load at 1 N, from the chords and from the diagonals, with E A = 1."""
    # The nodes zigzag from one support to the other: even ones below, odd ones above.
    count = 2 * _BAYS + 1
    nodes = np.array([(i * _BAY_LENGTH / 2, i % 2 * _HEIGHT) for i in range(count)])
    groups = [bar_stiffness(nodes, [(i, i + k) for i in range(count - k)]) for k in (2, 1)]
    free = np.setdiff1d(np.arange(nodes.size), [0, 1, nodes.size - 1])
    groups = [group[np.ix_(free, free)] for group in groups]
    loads = np.eye(nodes.size)[np.ix_(free, 2 * np.r_[_BAYS, 1:count:2] + 1)]
    moves = np.linalg.solve(sum(groups), loads)
    return np.column_stack([moves[:, 0] @ group @ moves[:, 1:] for group in groups])

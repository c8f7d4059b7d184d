"""The flutter speed of a wing section, by the V-g method."""

from __future__ import annotations

import numpy as np
import openturns as ot
from scipy import special

from .._arrays import Array
from ._base import UseCase, normal_inputs_with_imprecise_variation, solver_model

#: Mean of each input.
_MEANS = {"mu": 20, "r_alpha": 0.5, "omega_h": 30, "a": -0.4, "omega_alpha": 50, "x_alpha": 0.2}
#: Range of each input's coefficient of variation.
_VARIATIONS = [(0.035, 0.05)] * 2 + [(0.021, 0.03)] * 4
#: Flutter speed index below which the wing fails.
_LIMIT = 0.429
#: The reduced frequencies that are scanned, falling so that the speed rises. Inputs within 8
#: standard deviations flutter in [0.15, 1.8].
_REDUCED_FREQUENCIES = np.geomspace(4.0, 0.04, 13)
#: Tolerance on the reduced frequency at which flutter starts.
_TOLERANCE = 1e-13
#: Most iterations of the search for that frequency.
_MAXIMUM_STEPS = 50


class FlutterWing(UseCase):
    r"""A wing section on two springs, which fails when its flutter speed is too low.

    The section is a rigid flat plate of half chord :math:`b`. It plunges and pitches about its
    elastic axis, without structural damping, in an incompressible flow that follows Theodorsen's
    theory. The output is the flutter speed index :math:`V / (b \omega_\alpha \sqrt{\mu})`, and
    the wing fails below 0.429.

    The inputs are independent and normal. Lengths are in half chords, and positive aft.

    =========== ======== ======================== =========================================
    Input       Mean     Coefficient of variation Meaning
    =========== ======== ======================== =========================================
    mu          20       [0.035, 0.05]            mass ratio :math:`m / (\pi \rho b^2)`
    r_alpha     0.5      [0.035, 0.05]            radius of gyration about the elastic axis
    omega_h     30 rad/s [0.021, 0.03]            uncoupled plunge frequency
    a           -0.4     [0.021, 0.03]            from mid-chord to the elastic axis
    omega_alpha 50 rad/s [0.021, 0.03]            uncoupled pitch frequency
    x_alpha     0.2      [0.021, 0.03]            from the elastic axis to the mass centre
    =========== ======== ======================== =========================================

    Notes
    -----
    At each reduced frequency :math:`k = \omega b / V`, the V-g method finds the structural damping
    :math:`g` that each mode needs to oscillate steadily. Flutter starts where one :math:`g` turns
    positive. That crossing is refined to rounding error, so the output is smooth. The model
    raises an error for a section that has no such crossing for :math:`k` in [0.04, 4].

    The inputs are those of Wei et al., *Non-intrusive stochastic analysis with parameterized
    imprecise probability models: II. reliability and rare events analysis*, section 6.3. The
    equations and the limit are our own, so this model does not reproduce that paper's tables. The
    limit gives a similar probability, about 0.001, at the centre of the box.

    Examples
    --------
    >>> from otniss.usecases import FlutterWing
    >>> wing = FlutterWing()
    >>> round(wing.model(wing.distribution.getMean())[0], 4)
    0.4675
    """

    def __init__(self) -> None:
        model = solver_model(flutter_speed, _MEANS, "speed", block_size=2048)
        box = normal_inputs_with_imprecise_variation(_MEANS, _VARIATIONS)
        super().__init__(model, box, ot.Less(), _LIMIT)


def flutter_speed(points: Array) -> Array:
    """The flutter speed index, for rows of (mu, r_alpha, omega_h, a, omega_alpha, x_alpha)."""
    k = _refine_crossing(points, *_bracket_crossing(points))
    first, second = _eigenvalues(points, k)
    neutral = np.where(abs(first.imag) < abs(second.imag), first, second)
    return 1 / (k * np.sqrt(neutral.real * points[:, 0]))


def _theodorsen(k: Array) -> Array:
    # Real Bessel functions are several times faster than special.hankel2.
    hankel_0 = special.j0(k) - 1j * special.y0(k)
    hankel_1 = special.j1(k) - 1j * special.y1(k)
    return hankel_1 / (hankel_1 + 1j * hankel_0)


def _air_loads(k: Array, a: Array) -> tuple[Array, Array, Array, Array]:
    """The downward force, then the nose-up moment, per unit of h / b and of pitch.

    They are in units of the inertia of the air in the circle that the chord spans.
    """
    circulation = 2 * _theodorsen(k) / k
    plunge_lift = 1j * circulation
    pitch_lift = circulation * (1 / k + 1j * (0.5 - a))
    lever = 0.5 + a
    return (
        1 - plunge_lift,
        -a - 1j / k - pitch_lift,
        -a + lever * plunge_lift,
        1 / 8 + a**2 - 1j * (0.5 - a) / k + lever * pitch_lift,
    )


def _eigenvalues(points: Array, k: Array) -> tuple[Array, Array]:
    """(1 + i g) (omega_alpha / omega)² for the two modes, in no particular order."""
    mu, r_alpha, omega_h, a, omega_alpha, x_alpha = points.T
    force_plunge, force_pitch, moment_plunge, moment_pitch = _air_loads(k, a)
    plunge_flexibility = (omega_alpha / omega_h) ** 2 / mu
    pitch_flexibility = 1 / (mu * r_alpha**2)
    plunge = (mu + force_plunge) * plunge_flexibility
    pitch = 1 + moment_pitch * pitch_flexibility
    coupling = (mu * x_alpha + force_pitch) * (mu * x_alpha + moment_plunge)
    gap = np.sqrt((plunge - pitch) ** 2 + coupling * (4 * plunge_flexibility * pitch_flexibility))
    return (plunge + pitch + gap) / 2, (plunge + pitch - gap) / 2


def _stability(points: Array, k: Array) -> Array:
    """Positive while both modes are damped. A product stays smooth where the modes swap."""
    first, second = _eigenvalues(points, k)
    return first.imag * second.imag


def _bracket_crossing(points: Array) -> tuple[Array, Array]:
    """The last stable and the first unstable of the scanned reduced frequencies."""
    unstable = _stability(points, _REDUCED_FREQUENCIES[:, None]) < 0
    onset = unstable.argmax(axis=0)
    if not onset.all():
        raise ValueError(f"no onset of flutter was found for {points[onset.argmin()].tolist()}")
    return _REDUCED_FREQUENCIES[onset - 1], _REDUCED_FREQUENCIES[onset]


def _refine_crossing(points: Array, stable: Array, unstable: Array) -> Array:
    """Regula falsi on every row at once, with the Pegasus rule to move both ends."""
    crossing = np.empty(len(points))
    rows = np.arange(len(points))
    kept, at_kept = unstable, _stability(points, unstable)
    last, at_last = stable, _stability(points, stable)
    for _ in range(_MAXIMUM_STEPS):
        new = last - at_last * (last - kept) / (at_last - at_kept)
        crossing[rows] = new
        moving = abs(new - last) > _TOLERANCE
        if not moving.any():
            return crossing
        rows, kept, at_kept, last, at_last, new = (
            values[moving] for values in (rows, kept, at_kept, last, at_last, new)
        )
        at_new = _stability(points[rows], new)
        crossed = at_new * at_last < 0
        shrink = abs(at_last) / (abs(at_last) + abs(at_new))
        kept, at_kept = np.where(crossed, last, kept), np.where(crossed, at_last, at_kept * shrink)
        last, at_last = new, at_new
    raise RuntimeError(f"the flutter speed did not converge for {points[rows[0]].tolist()}")

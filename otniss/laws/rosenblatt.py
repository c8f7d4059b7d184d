"""OpenTURNS' own transform of a joint law, as far out as it holds."""

from __future__ import annotations

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from .._compat import REFUSALS
from .._openturns import class_name
from .._typing import Array

#: The deviations out to which it is tried. A law that fails at the last is refused.
_REACHES = (8.0, 7.0, 6.0, 5.0, 4.0)
#: A point that fails all the same, as at a corner of that reach, moves inwards by these factors.
_INWARDS = 1 - 0.005 * 2.0 ** np.arange(8)
#: The error that a conditional probability may have: this, and this share of it.
_ABSOLUTE, _RELATIVE = 1e-7, 0.05


def _transformed(law: ot.Distribution, u: Array) -> Array:
    """NaN in the rows at which it fails."""
    # Not the law's own iso-probabilistic map, whose standard space need not be normal.
    try:
        return np.array(ot.Function(ot.InverseRosenblattEvaluation(law))(ot.Sample(u)))
    except REFUSALS:
        if len(u) == 1:
            return np.full(u.shape, np.nan)
        return np.vstack([_transformed(law, half) for half in np.array_split(u, 2)])


def inverse_rosenblatt(law: ot.Distribution, u: Array, reach: float) -> Array:
    x = _transformed(law, u := np.clip(u, -reach, reach))
    for factor in _INWARDS:
        if (rows := ~np.isfinite(x).all(axis=1)).any():
            x[rows] = _transformed(law, u[rows] * factor)
    if not np.isfinite(x).all():
        raise ArithmeticError(f"OpenTURNS cannot transform a point of its {class_name(law)}")
    return x


def _directions(size: int) -> Array:
    """The axes, and the two diagonals of each input with the next."""
    axes = np.eye(size)
    ways = np.vstack([axes, (axes[1:] + axes[:-1]) / 2**0.5, (axes[1:] - axes[:-1]) / 2**0.5])
    return np.vstack([ways, -ways])


def _comes_back(law: ot.Distribution, u: Array) -> bool:
    x = _transformed(law, u)
    if not np.isfinite(x).all():
        return False
    back = np.array([law.computeSequentialConditionalCDF(point) for point in x.tolist()])
    return bool((abs(back - ndtr(u)) <= _ABSOLUTE + _RELATIVE * ndtr(-abs(u))).all())


def _keeps_its_marginals(copula: ot.Distribution) -> bool:
    """What can be checked of a copula without a density."""
    uniform = np.array(ot.SobolSequence(copula.getDimension()).generate(256))
    values = np.sort(_transformed(copula, ndtri(uniform)), axis=0)
    return bool((abs(values - np.linspace(0, 1, 256)[:, None]) < 0.1).all())


def reach_of(law: ot.Distribution, reweighted: bool) -> float:
    """A law that is `reweighted` needs a density too."""
    name, ways = class_name(law), _directions(law.getDimension())
    dense = law.isContinuous() and name != "MarshallOlkinCopula"
    if reweighted and not dense:
        raise ArithmeticError(f"a {name} has no density, so no sample of it can be reweighted")
    if dense:
        sound = all(_comes_back(law, radius * ways + 0.01) for radius in (1, 3))
    else:
        sound = not law.isCopula() or _keeps_its_marginals(law)
    if sound:
        for reach in _REACHES:
            if np.isfinite(_transformed(law, reach * ways)).all():
                return reach
    raise ArithmeticError(
        f"OpenTURNS' transform of this {name} fails within {_REACHES[-1]:g} standard deviations"
    )

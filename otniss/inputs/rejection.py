"""Whether measurements rule a family out: Anderson and Darling's test, with fitted parameters."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import openturns as ot

from .._compat import REFUSALS
from .._typing import Array
from .confidence import Fitter, estimated
from .measurements import Measurements
from .pivots import fitted_shares
from .simulated_samples import simulate

#: The samples that give the statistic's law: once for a family, or afresh at each fit.
_DRAWS, _BOOTSTRAPS = 1999, 499


def _of_shares(shares: Array) -> Array:
    shares = np.clip(np.sort(shares), 1e-15, 1 - 1e-15)
    logs = np.log(shares * (1 - shares[..., ::-1]))
    return -np.mean(np.arange(1, 2 * shares.shape[-1], 2) * logs, axis=-1) - shares.shape[-1]


def _statistic(data: Array, fitted: ot.Distribution) -> float:
    """Its law hardly depends on the size, once that is large."""
    return float(_of_shares(np.ravel(fitted.computeCDF(data[:, None]))))


def _under(law: ot.Distribution, fitter: Fitter, size: int, count: int) -> Array:
    found = []
    for row in simulate(law, size, count):
        try:
            found.append(_statistic(row, estimated(Measurements(row, 0 * row), fitter)))
        except REFUSALS:  # A resample that cannot be fitted speaks for the family.
            found.append(np.inf)
    return np.array(found)


@lru_cache(maxsize=64)
def _pivotal(kind: str, size: int) -> Array:
    if (blocks := fitted_shares(kind, size, _DRAWS)) is not None:
        return np.concatenate([*map(_of_shares, blocks)])
    factory = getattr(ot, kind)()
    return _under(factory.build(), Fitter(factory, {}), size, _DRAWS)


def objection(data: Measurements, fitter: Fitter, risk: float) -> str:
    """Why the data reject the family, or nothing. The true one is rejected with chance `risk`.
    The test does not hold for censored values, so those keep every family that can give them."""
    if (least := data.values.min()) <= (start := fitter.start(data)):
        return f"the data reach {least:g}, but it starts at {start:g}"
    if data.censored:
        return ""
    try:
        fitted = estimated(data, fitter)
        observed = _statistic(data.values, fitted)
    except REFUSALS as error:
        return f"it cannot be fitted ({error})"
    if fitter.is_pivotal:
        null = _pivotal(fitter.kind, len(data.values))
    else:
        null = _under(fitted, fitter, len(data.values), _BOOTSTRAPS)
    chance = (1 + (null >= observed).sum()) / (1 + len(null))
    return f"an Anderson-Darling test rejects it (p = {chance:.2g})" if chance <= risk else ""

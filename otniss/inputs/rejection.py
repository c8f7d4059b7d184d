"""Whether measurements rule a family out: Anderson and Darling's test, with fitted parameters."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import openturns as ot

from .._compat import REFUSALS
from .._typing import Array
from .confidence import estimated, fitted_shares, is_pivotal, simulate, start_of

#: The samples that give the statistic's law: once for a family, or afresh at each fit.
_DRAWS, _BOOTSTRAPS = 1999, 499


def _of_shares(shares: Array) -> Array:
    shares = np.clip(np.sort(shares), 1e-15, 1 - 1e-15)
    logs = np.log(shares * (1 - shares[..., ::-1]))
    return -np.mean(np.arange(1, 2 * shares.shape[-1], 2) * logs, axis=-1) - shares.shape[-1]


def _statistic(data: Array, fitted: ot.Distribution) -> float:
    """Its law hardly depends on the size, once that is large."""
    return float(_of_shares(np.ravel(fitted.computeCDF(data[:, None]))))


def _under(law: ot.Distribution, factory: Any, size: int, count: int) -> Array:
    found = []
    for row in simulate(law, size, count):
        try:
            found.append(_statistic(row, estimated(row, factory)))
        except REFUSALS:  # A resample that cannot be fitted speaks for the family.
            found.append(np.inf)
    return np.array(found)


@lru_cache(maxsize=64)
def _pivotal(kind: str, size: int) -> Array:
    if (blocks := fitted_shares(kind, size, _DRAWS)) is not None:
        return np.concatenate([*map(_of_shares, blocks)])
    factory = getattr(ot, kind)()
    return _under(factory.build(), factory, size, _DRAWS)


def objection(data: Array, factory: Any, risk: float) -> str:
    """Why the data reject the family, or nothing. The true one is rejected with chance `risk`."""
    if data.min() <= (start := start_of(factory)):
        return f"the data reach {data.min():g}, but it starts at {start:g}"
    try:
        fitted = estimated(data, factory)
        observed = _statistic(data, fitted)
    except REFUSALS as error:
        return f"it cannot be fitted ({error})"
    if is_pivotal(factory):
        null = _pivotal(factory.getClassName(), len(data))
    else:
        null = _under(fitted, factory, len(data), _BOOTSTRAPS)
    chance = (1 + (null >= observed).sum()) / (1 + len(null))
    return f"an Anderson-Darling test rejects it (p = {chance:.2g})" if chance <= risk else ""

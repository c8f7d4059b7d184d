"""Leave-one-out validation: how well each call is predicted from all the others."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._typing import Array
from ..estimation.record import Validation
from .process import SampledProcess
from .surrogate import Surrogate


def _left_out(surrogate: Surrogate) -> Array:
    """Rows of scaled margins: the value, its prediction, and the 95 % limits of that.

    A call that only gave a sign has no value to predict.
    """
    process = surrogate.process
    mean, sigma = process.left_out()
    rows = process.known if isinstance(process, SampledProcess) else np.ones(len(mean), bool)
    return np.column_stack([process.y, mean, mean - 1.96 * sigma, mean + 1.96 * sigma])[rows]


def reported(
    surrogates: Sequence[Surrogate], outputs: Sequence[Sequence]
) -> tuple[list[Validation], dict[str, Array]]:
    """With the arrays for a history. Each output is (name, sign, offset) of its margin."""
    validations: list[Validation] = []
    arrays = {}
    for index, (surrogate, (name, sign, offset)) in enumerate(zip(surrogates, outputs)):
        value, mean, low, high = (table := _left_out(surrogate)).T
        told = len(table) > 2 and np.ptp(value) > 0
        validations.append(
            {
                "output": name,
                "threshold": offset,
                "score": float(1 - ((value - mean) ** 2).mean() / value.var()) if told else None,
                "covered": float(((low <= value) & (value <= high)).mean()) if told else None,
                "noise": float(surrogate.noise * surrogate.output.size),
            }
        )
        arrays[f"left_out_{index}"] = offset + sign * surrogate.output.inverse(table)
    return validations, arrays

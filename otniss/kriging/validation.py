"""Leave-one-out validation: how well each call is predicted from all the others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from .._typing import Array
from .fit import Fit


class Validation(TypedDict):
    """The leave-one-out check of one output; None where the calls are too few to tell."""

    output: str
    threshold: float
    score: float | None
    covered: float | None
    noise: float


def _left_out(fit: Fit) -> Array:
    """Rows of margins: the value, its prediction, and the 95 % limits of that.

    A call that only gave a sign or a bound has no value to predict.
    """
    mean, sigma = fit.process.left_out()
    table = np.hstack([fit.process.y, mean, mean - 1.96 * sigma, mean + 1.96 * sigma])
    return table[:0] if fit.signs_only else table[fit.process.known]


def reported(
    fits: Sequence[Sequence[Fit]], outputs: Sequence[tuple[str, float, float]]
) -> tuple[list[Validation], dict[str, Array]]:
    """With the arrays for a history. Each output has its fits of one column, and is given as the
    name, the sign and the offset of its margin."""
    validations: list[Validation] = []
    arrays = {}
    for index, (pieces, (name, sign, offset)) in enumerate(zip(fits, outputs)):
        tables = [_left_out(piece) for piece in pieces]
        value, mean, low, high = np.vstack(tables).T
        told = len(value) > 2 and np.ptp(value) > 1e-6
        first = pieces[0]
        validations.append(
            {
                "output": name,
                "threshold": offset,
                "score": float(1 - ((value - mean) ** 2).mean() / value.var()) if told else None,
                "covered": float(((low <= value) & (value <= high)).mean()) if told else None,
                "noise": float(first.scatter[0] * first.warps.size[0]) if first.noisy else 0.0,
            }
        )
        margins = [piece.warps.inverse(table) for piece, table in zip(pieces, tables)]
        arrays[f"left_out_{index}"] = offset + sign * np.vstack(margins)
    return validations, arrays

"""Leave-one-out validation: how well each call is predicted from all the others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from .._typing import Array
from .surrogate import Surrogate
from .system import AnySurrogate


class Validation(TypedDict):
    """The leave-one-out check of one process; None where the calls are too few to tell."""

    output: str
    threshold: float
    score: float | None
    covered: float | None
    noise: float


def _left_out(surrogate: Surrogate) -> Array:
    """Rows of margins: the value, its prediction, and the 95 % limits of that.

    A call that only gave a sign or a bound has no value to predict.
    """
    process = surrogate.process
    mean, sigma = process.left_out()
    table = np.column_stack([process.y, mean, mean - 1.96 * sigma, mean + 1.96 * sigma])
    return table[process.known]


def reported(
    surrogates: Sequence[AnySurrogate], outputs: Sequence[Sequence]
) -> tuple[list[Validation], dict[str, Array]]:
    """With the arrays for a history. Each output is (name, sign, offset) of its margin."""
    validations: list[Validation] = []
    arrays = {}
    for index, (surrogate, (name, sign, offset)) in enumerate(zip(surrogates, outputs)):
        pieces = surrogate.pieces
        tables = [_left_out(piece) for piece in pieces]
        value, mean, low, high = np.vstack(tables).T
        told = len(value) > 2 and np.ptp(value) > 0
        validations.append(
            {
                "output": name,
                "threshold": offset,
                "score": float(1 - ((value - mean) ** 2).mean() / value.var()) if told else None,
                "covered": float(((low <= value) & (value <= high)).mean()) if told else None,
                "noise": float(pieces[0].noise * pieces[0].output.size),
            }
        )
        margins = [piece.output.inverse(table) for piece, table in zip(pieces, tables)]
        arrays[f"left_out_{index}"] = offset + sign * np.vstack(margins)
    return validations, arrays

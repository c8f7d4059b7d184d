"""Inputs in another order than the box's, as their distributions show it where no names do."""

from __future__ import annotations

import numpy as np
import openturns as ot
from scipy.special import ndtr

from .._typing import Array
from .decomposition import pieces_of
from .inputs import Inputs

#: Distributions are compared at these normal scores.
_SCORES = np.array([-1.0, 0.0, 1.0])


def _ranges(inputs: Inputs, variable: int, thetas: Array) -> Array:
    """The least and the greatest of each quantile over the box, with a little room."""
    law = inputs.structure.marginal(variable)
    quantiles = np.array([law.from_score(_SCORES, theta[None])[0] for theta in thetas])
    room = 0.02 * np.ptp(quantiles, axis=1).max()
    return np.array([quantiles.min(axis=0) - room, quantiles.max(axis=0) + room])


def check_order_of_laws(law: ot.Distribution, inputs: Inputs) -> None:
    """An event's own distribution may be any. But if one of its inputs fits another place in the
    box than its own, and the input at that place does not, the two are in the wrong order."""
    ours = {
        piece.variables[0] for piece in inputs.structure.source.pieces if piece.kind == "marginal"
    }
    theirs = {piece.variables[0]: piece.law for piece in pieces_of(law) if piece.kind == "marginal"}
    places = sorted((ours & set(theirs)) - set(inputs.cells))
    if len(places) < 2 or law.getDimension() != len(inputs.variables):
        return
    levels = ndtr(_SCORES).tolist()
    quantiles = np.array([np.ravel(theirs[i].computeQuantile(levels)) for i in places])[:, None]
    thetas = inputs.space.probes(16)
    low, high = np.array([_ranges(inputs, i, thetas) for i in places]).transpose(1, 0, 2)
    fits = ((low <= quantiles) & (quantiles <= high)).all(axis=2)
    astray = ~np.diag(fits)
    for given, wanted in np.argwhere(fits & np.outer(astray, astray)):
        raise ValueError(
            f"input {places[given] + 1} of the event's distribution is the box's "
            f"{inputs.variables[places[wanted]]!r}, which comes at place {places[wanted] + 1} of "
            f"({', '.join(inputs.variables)}). Values pass by position, so put both in one order"
        )

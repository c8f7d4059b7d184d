"""Outputs that the kernel of their model does not suit.

A kernel that smooth outputs have chosen can only follow a kink, as that of a force which changes
sign, with a vast amplitude. Such an output then seems to fail anywhere, however safe it is. So
these outputs share a rough kernel instead.
"""

from __future__ import annotations

from .._typing import Array
from .fit import Fit
from .fitting import likeliest_warps
from .likelihood import Shape
from .process import Process
from .warps import candidate_warps


def rough_fit(fit: Fit, zeros: Array) -> tuple[Fit, Array]:
    """Of the same outputs, and which of them are likelier so. `zeros` are as in `Fitter`."""
    process, features = fit.process, fit.features
    margins = fit.warps.inverse(process.y)
    scores = process.factored.log_likelihood(process.y)
    scores += fit.warps.log_slopes(margins).sum(axis=0) * (1 - 1 / len(margins))
    kernel = Shape.rough(features.kinds, features.coordinates(False)).kernel()
    candidates = candidate_warps(margins, fit.warps.size, zeros, False)
    warps, own = likeliest_warps(kernel, process.x, margins, *candidates)
    rough = Process(process.x, warps(margins), kernel)
    return Fit(rough, features, warps), own > scores

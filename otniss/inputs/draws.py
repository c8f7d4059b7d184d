"""What the data say of the fitted parameters as a distribution, for a confidence limit on Pf and
for the predictive Pf.

It is the posterior under a flat prior on locations, shapes and the logarithms of scales. For a
family of location and scale, that is also the distribution of the pivots given the shape of the
sample (Lawless, *Statistical Models and Methods for Lifetime Data*), so its limits are exact.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import openturns as ot
from scipy.special import ndtri

from .._arrays import Array
from .._openturns import class_name
from ..estimation.confidence_limit import Draws
from ..laws.free_boxes import Polyline
from ..laws.imprecise_inputs import Inputs
from ..laws.replaced import with_marginals
from ..laws.univariate.forms import family_of
from .confidence import Fitter, labelled
from .from_sample import best_fit
from .likelihood import FAMILIES, Likelihood
from .measurements import Measurements, measurements_of
from .pivots import uniform_draws

#: The number of draws. With it, the chance beyond a 95 % limit is known to 0.001.
_DRAWS = 40_000
#: The families whose limit has been measured with censored values, or follows from one that has.
_CENSORED = ("Normal", "LogNormal", "Gumbel", "Frechet", "WeibullMin", "Exponential", "Rayleigh")
#: The normal scores of the fit at which a predictive distribution is tabulated. They reach far,
#: as its tails are much heavier than the fit's.
_SCORES = 3 * np.sinh(np.linspace(-1, 1, 161) * np.arcsinh(37 / 3))
#: The draws that have been made for each box, by the numbers of further tests.
_MADE: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


class _Fit(NamedTuple):
    """One input's fit. `free` has the position in θ of each fitted parameter, by its own."""

    data: Measurements
    distribution: ot.Distribution
    free: dict[int, int]

    @property
    def family(self) -> str:
        return class_name(self.distribution)

    @property
    def known(self) -> dict[int, float]:
        values = enumerate(self.distribution.getParameter())
        return {position: value for position, value in values if position not in self.free}

    def likelihood(self) -> Likelihood:
        likelihood = Likelihood(self.family, self.data, self.known)
        likelihood.maximise(searches=1)
        return likelihood


def _fit(inputs: Inputs, name: str) -> _Fit:
    distribution = inputs.structure.source.origin.getMarginal(inputs.variables.index(name))
    keys = enumerate(f"{name}.{label}" for label in labelled(distribution))
    free = {i: inputs.space.index(key) for i, key in keys if key in inputs.space.names}
    return _Fit(measurements_of(inputs, name), distribution, free)


def reason_for_worst_case(inputs: Inputs, name: str) -> str:
    """Why a measured input stays at its worst over the box; "" if its parameters are drawn."""
    if inputs.constraint is not None:
        return "the box has a constraint"
    if name in inputs.given:
        return "its family is not known"
    fit = _fit(inputs, name)
    factory = getattr(ot, f"{fit.family}Factory", None)
    holds = factory is not None and Fitter(factory(), fit.known).has_formulas
    if fit.data.censored:
        holds &= fit.family in _CENSORED
    else:
        # A generalised Pareto distribution's limit held for only 82 % of samples of 10.
        holds |= fit.family == "GeneralizedExtremeValue"
    if not holds:
        return "no limit has been shown to hold for its family and such data"
    return ""


def _drawn_inputs(inputs: Inputs) -> list[str]:
    if inputs.level is None:
        return []
    return [name for name in inputs.data if not reason_for_worst_case(inputs, name)]


def _draws_of(fit: _Fit, size: int, rng: np.random.Generator) -> Array:
    """Rows of the fitted parameters, given `size` measurements like the data."""
    if fit.family == "Uniform":
        return uniform_draws(fit.data.values, size, _DRAWS, rng)
    rows, weights = fit.likelihood().posterior(size)
    chosen = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(_DRAWS) + 0.5) / _DRAWS)
    return rows[:, list(fit.free)][rng.permutation(chosen)]


def _made(inputs: Inputs, more_tests: Mapping[str, float]) -> Draws:
    indices: list[int] = []
    columns = []
    for name in _drawn_inputs(inputs):
        fit = _fit(inputs, name)
        positions = list(fit.free.values())
        size = len(fit.data.values) + more_tests.get(name, 0)
        if math.isinf(size):
            columns.append(np.tile(best_fit(inputs, inputs.space.center)[positions], (_DRAWS, 1)))
        else:
            # The seed is fixed, so that the same result always gives the same limit.
            columns.append(_draws_of(fit, int(size), np.random.default_rng(positions)))
        indices += positions
    return Draws.of(indices, np.hstack(columns), float(inputs.level or 0))


def draws_of(inputs: Inputs, more_tests: Mapping[str, float] | None = None) -> Draws | None:
    """At the box's level; None if no parameter is drawn. `more_tests` are numbers of further
    measurements of some inputs, which are taken to be like the data."""
    if not _drawn_inputs(inputs):
        return None
    made: dict[Any, Draws] = _MADE.setdefault(inputs.structure, {})
    more_tests = more_tests or {}
    if (key := tuple(more_tests.items())) not in made:
        if len(made) > 4:
            made.clear()
        made[key] = _made(inputs, more_tests)
    return made[key]


def _predictive(fit: _Fit) -> Polyline:
    """The distribution of one more measurement: the family, averaged over the posterior."""
    rows, weights = fit.likelihood().posterior(len(fit.data.values))
    formulas, native = family_of(fit.family)
    parameters = native(*rows.T[:, :, None])
    best = native(*np.array(fit.distribution.getParameter())[:, None])
    with np.errstate(all="ignore"):
        x = np.unique(np.ravel(formulas.from_score(_SCORES, *best)))
        x = x[np.isfinite(x)]
        below, above = (weights @ np.nan_to_num(tail) for tail in formulas.tails(x, *parameters))
        scores = np.where(below < above, ndtri(below), -ndtri(above))
    kept = np.isfinite(scores) & (scores > np.r_[-np.inf, np.fmax.accumulate(scores)[:-1]])
    return Polyline(tuple(scores[kept]), tuple(x[kept]))


def predictive_inputs(inputs: Inputs) -> Inputs:
    """The inputs with a predictive distribution for each one whose parameters are drawn."""
    fits = {name: _fit(inputs, name) for name in _drawn_inputs(inputs)}
    fits = {name: fit for name, fit in fits.items() if fit.family in FAMILIES}
    if not fits:
        raise ValueError(
            "no input has a predictive distribution: that needs one that FromSample has fitted to "
            "a single family, in a box without a constraint"
        )
    indices = [index for fit in fits.values() for index in fit.free.values()]
    marginals = {inputs.variables.index(name): _predictive(fit) for name, fit in fits.items()}
    values = best_fit(inputs, inputs.space.center)[indices]
    return Inputs(with_marginals(inputs.structure, marginals, indices, values))

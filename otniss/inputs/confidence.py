"""Fit one family to measurements: a confidence box, and an Anderson-Darling test.

The box comes from pivotal statistics where the family has them, from the profile likelihood for
extreme-value families and censored data, and otherwise from a parametric bootstrap.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array
from .._compat import REFUSALS
from .._openturns import class_name
from .likelihood import FAMILIES, Likelihood, Unbounded
from .measurements import Measurements
from .pivots import (
    FORMULAS,
    LOCATION_SCALE,
    Fit,
    bootstrap,
    fitted_probabilities,
    gamma_moments,
    parameter_labels,
    simulate,
)

#: Fewest exact values for which a profile-likelihood interval comes without a warning.
_MIN_EXACT_VALUES = 20
#: Fraction of the risk, 1 - level, that goes to the threshold of a generalised Pareto distribution.
_THRESHOLD_RISK_FRACTION = 0.1
#: Samples that give the distribution of the test statistic, if it is the same at every θ.
_PIVOTAL_SAMPLES = 1999
#: Samples that give the distribution of the test statistic, if it is simulated at each fit.
_BOOTSTRAP_SAMPLES = 499

#: The families that always get profile-likelihood intervals.
_EXTREME_VALUE = ("GeneralizedExtremeValue", "GeneralizedPareto")
#: Position of the shift among the parameters, for the families that start at one.
_SHIFT_POSITION = {
    "LogNormal": 2,
    "WeibullMin": 2,
    "Frechet": 2,
    "Gamma": 2,
    "Exponential": 1,
    "Rayleigh": 1,
}
#: Position of the threshold u among the parameters of a generalised Pareto distribution.
_THRESHOLD = 2
#: The parameters of a gamma distribution that is one of several alternatives. A box of shape and
#: rate would also hold distributions whose mean is far from the data.
_MOMENT_LABELS = ["mean", "cov"]


class Fitter(NamedTuple):
    """An OpenTURNS factory, with the `known` parameters that it holds fixed, by position."""

    factory: Any
    known: dict[int, float]

    @property
    def family(self) -> str:
        return str(self.factory.getClassName()).removesuffix("Factory")

    @property
    def has_formulas(self) -> bool:
        """Whether pivotal statistics give its box. They allow no known parameter but the shift."""
        return self.family in FORMULAS and set(self.known) <= {_SHIFT_POSITION.get(self.family)}

    def needs_likelihood(self, data: Measurements) -> bool:
        return data.censored or self.family in _EXTREME_VALUE

    def support_start(self, data: Measurements) -> float:
        """Return the fixed value that all the data must exceed, or minus infinity."""
        if self.family == "GeneralizedPareto":  # A value may equal the threshold.
            return np.nextafter(self.known.get(_THRESHOLD, -np.inf), -np.inf)
        if self.family in _SHIFT_POSITION and (self.has_formulas or data.censored):
            return self.known.get(_SHIFT_POSITION[self.family], 0.0)
        return -np.inf


def fitter_of(factory: Any) -> Fitter:
    if isinstance(factory, ot.DistributionFactory):
        factory = factory.getImplementation()
    if not hasattr(factory, "getKnownParameterIndices"):
        return Fitter(factory, {})
    known = zip(factory.getKnownParameterIndices(), factory.getKnownParameterValues())
    return Fitter(factory, dict(known))


def labelled(distribution: ot.Distribution, moments: bool = False) -> dict[str, float]:
    """Return the parameters by label; with `moments`, also a gamma distribution's mean and cov."""
    values = dict(zip(parameter_labels(distribution), distribution.getParameter()))
    if moments and class_name(distribution) == "Gamma":
        values.update(zip(_MOMENT_LABELS, _as_moments(np.array([distribution.getParameter()]))[0]))
    return values


def _as_moments(rows: Array) -> Array:
    """Turn rows of a gamma distribution's (shape, rate) into (mean, coefficient of variation)."""
    return np.column_stack([rows[:, 0] / rows[:, 1], rows[:, 0] ** -0.5])


# In the functions below, the intervals are those of `size` measurements like the data, and a
# `level` of 0 asks for the estimate alone.


def _by_formulas(data: Measurements, fitter: Fitter, level: float, size: int) -> Fit:
    start = fitter.support_start(data)
    shift = [start] if np.isfinite(start) else []
    estimate, box = FORMULAS[fitter.family](data.values - sum(shift), level, size)
    fitted = fitter.factory.build([*estimate, *shift])
    return fitted, {label: (min(ends), max(ends)) for label, ends in zip(labelled(fitted), box)}


def _by_likelihood(
    data: Measurements, fitter: Fitter, level: float, size: int, moments: bool = False
) -> Fit:
    if fitter.family not in FAMILIES:
        raise ValueError(f"censored values need one of these families: {', '.join(FAMILIES)}")
    if fitter.family == "GeneralizedPareto" and _THRESHOLD not in fitter.known:
        return _pareto_with_unknown_threshold(data, fitter, level, size)
    known = dict(fitter.known)
    if fitter.family in _SHIFT_POSITION:
        known[_SHIFT_POSITION[fitter.family]] = fitter.support_start(data)
    likelihood = Likelihood(fitter.family, data, known)
    likelihood.maximise(searches=2 if level else 1)
    fitted = fitter.factory.build(likelihood.best.tolist())
    if not level or not likelihood.free:
        return fitted, {}
    labels = _MOMENT_LABELS if moments else [parameter_labels(fitted)[i] for i in likelihood.free]
    rows = likelihood.intervals(level, size, _as_moments if moments else np.asarray)
    return fitted, {label: (low, high) for label, (low, high) in zip(labels, rows)}


def _pareto_with_unknown_threshold(
    data: Measurements, fitter: Fitter, level: float, size: int
) -> Fit:
    """Fit the excesses over the smallest value, which exceeds u by an exponential of mean σ / n."""
    index = data.values.argmin()
    if (data.sides < 0).any() or data.sides[index]:
        raise ValueError("its least value is censored: give u with setKnownParameter")
    smallest = data.values[index]
    count = len(data.values)
    risk = _THRESHOLD_RISK_FRACTION * (1 - level)
    others = Measurements(np.delete(data.values, index), np.delete(data.sides, index))
    above = Fitter(fitter.factory, {**fitter.known, _THRESHOLD: smallest})
    fitted, box = _by_likelihood(others, above, level + risk if level else 0.0, size - 1)
    sigma, xi, _ = fitted.getParameter()
    threshold = smallest - sigma / count
    if box:
        ends = smallest + max(box.get("sigma", [sigma])) / count * np.log([risk, 1])
        low, high = threshold + (ends - threshold) * count / size
        box[parameter_labels(fitted)[_THRESHOLD]] = (low, high)
    return fitter.factory.build([sigma, xi, threshold]), box


def _estimate(data: Measurements, fitter: Fitter) -> ot.Distribution:
    if fitter.needs_likelihood(data):
        return _by_likelihood(data, fitter, 0.0, len(data.values))[0]
    if fitter.has_formulas:
        return _by_formulas(data, fitter, 0.0, len(data.values))[0]
    return fitter.factory.build(ot.Sample(data.values[:, None]))


def _box(
    name: str, data: Measurements, fitter: Fitter, level: float, size: int, moments: bool
) -> Fit:
    if not fitter.needs_likelihood(data):
        fitted, box = _by_formulas(data, fitter, level, size)
        return fitted, gamma_moments(data.values, level, size) if moments else box
    try:
        return _by_likelihood(data, fitter, level, size, moments)
    except Unbounded:
        raise ValueError(
            f"too few exact values for {name!r}: they put no limit on a parameter of "
            f"{fitter.family}Factory. Give more, or a family with fewer parameters"
        ) from None
    except ValueError as error:
        raise ValueError(f"{fitter.family}Factory cannot fit {name!r}: {error}") from None


def fit(
    name: str, data: Measurements, fitter: Fitter, level: float, alternative: bool = False
) -> Fit:
    """Return the fitted distribution, and intervals that hold its parameters together at `level`.

    `alternative` says that the family is one of several for this input.
    """
    if not (fitter.has_formulas or fitter.needs_likelihood(data)):
        return bootstrap(name, data.values, fitter.factory, level)
    start = fitter.support_start(data)
    if data.values.min() <= start:
        raise ValueError(
            f"the sample of {name!r} reaches {data.values.min():g}, but its distribution starts at "
            f"{'gamma' if fitter.family in _SHIFT_POSITION else 'u'} = {start + 0.0:g}; give "
            "another with the factory's setKnownParameter"
        )
    moments = alternative and fitter.family == "Gamma" and fitter.has_formulas and start == 0
    found = _box(name, data, fitter, level, len(data.values), moments)
    if is_approximate(data, fitter.family):
        cause = "some of its values are censored" if data.censored else "of its family"
        _checks.warn(
            f"the box of {name!r} comes from the likelihood of only {len(data.exact)} exact "
            f"values, because {cause}. Its confidence level is approximate below "
            f"{_MIN_EXACT_VALUES}."
        )
    return found


def is_approximate(data: Measurements, family: str) -> bool:
    """Whether the box comes from a profile likelihood with too few exact values."""
    return (data.censored or family in _EXTREME_VALUE) and len(data.exact) < _MIN_EXACT_VALUES


def intervals_at_size(
    name: str,
    data: Measurements,
    fitted: ot.Distribution,
    labels: Collection[str],
    level: float,
    size: int,
) -> dict[str, tuple[float, float]]:
    """Return the intervals that `fit` would give for `labels` with `size` measurements like these.

    There are none for a family that needs a bootstrap.
    """
    factory = getattr(ot, f"{class_name(fitted)}Factory", None)
    if factory is None:
        return {}
    moments = "cov" in labels
    values = labelled(fitted).items()
    known = {i: value for i, (label, value) in enumerate(values) if label not in labels}
    fitter = Fitter(factory(), {} if moments else known)
    if not (fitter.has_formulas or fitter.needs_likelihood(data)):
        return {}
    return _box(name, data, fitter, level, size, moments)[1]


def _anderson_darling(probabilities: Array) -> Array:
    """Return the statistic A² of each row of CDF values."""
    size = probabilities.shape[-1]
    ordered = np.clip(np.sort(probabilities), 1e-15, 1 - 1e-15)
    logs = np.log(ordered * (1 - ordered[..., ::-1]))
    return -np.mean(np.arange(1, 2 * size, 2) * logs, axis=-1) - size


def _statistic(values: Array, fitted: ot.Distribution) -> float:
    return float(_anderson_darling(np.ravel(fitted.computeCDF(values[:, None]))))


def _simulated_statistics(truth: ot.Distribution, fitter: Fitter, size: int, count: int) -> Array:
    """Return A² for samples of `truth`, each against its own fit.

    `simulate` caps the size, on which the distribution of A² hardly depends once it is large.
    """
    statistics = []
    for row in simulate(truth, size, count):
        try:
            statistics.append(_statistic(row, _estimate(Measurements(row, 0 * row), fitter)))
        except REFUSALS:  # A sample that cannot be fitted counts in the family's favour.
            statistics.append(np.inf)
    return np.array(statistics)


@lru_cache(maxsize=64)
def _pivotal_statistics(family: str, size: int) -> Array:
    """Return draws of A², for a family under which it has the same distribution at every θ."""
    if family in LOCATION_SCALE:
        blocks = fitted_probabilities(family, size, _PIVOTAL_SAMPLES)
        return np.concatenate([_anderson_darling(block) for block in blocks])
    factory = getattr(ot, f"{family}Factory")()
    return _simulated_statistics(factory.build(), Fitter(factory, {}), size, _PIVOTAL_SAMPLES)


def reason_to_reject(data: Measurements, fitter: Fitter, risk: float) -> str:
    """Return why the data reject the family, or "". The true one is rejected with chance `risk`.

    The test does not hold for censored values, so those keep every family that can give them.
    """
    start = fitter.support_start(data)
    if data.values.min() <= start:
        return f"the data reach {data.values.min():g}, but it starts at {start:g}"
    if data.censored:
        return ""
    try:
        fitted = _estimate(data, fitter)
        observed = _statistic(data.values, fitted)
    except REFUSALS as error:
        return f"it cannot be fitted ({error})"
    if fitter.has_formulas and fitter.family != "Gamma":
        null = _pivotal_statistics(fitter.family, len(data.values))
    else:
        null = _simulated_statistics(fitted, fitter, len(data.values), _BOOTSTRAP_SAMPLES)
    p_value = (1 + (null >= observed).sum()) / (1 + len(null))
    return f"an Anderson-Darling test rejects it (p = {p_value:.2g})" if p_value <= risk else ""

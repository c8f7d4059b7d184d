"""What measurements say of one family: a confidence box, and a goodness-of-fit test."""

from __future__ import annotations

from collections.abc import Collection
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array
from .._compat import REFUSALS, parameter_names
from .._openturns import class_name
from .likelihood import KINDS, Likelihood, Measurements, Unbounded
from .pivots import FORMULAS, Fit, bootstrap, fitted_shares, gamma_moments, simulate

_MOMENTS = ["mean", "cov"]


#: Where the shift stands among the parameters of the laws that start at one.
_SHIFTS = {
    "LogNormalFactory": 2,
    "WeibullMinFactory": 2,
    "FrechetFactory": 2,
    "GammaFactory": 2,
    "ExponentialFactory": 1,
    "RayleighFactory": 1,
}


#: These always get profile-likelihood intervals.
_EXTREMES = ("GeneralizedExtremeValueFactory", "GeneralizedParetoFactory")
#: The share of the risk that goes to a threshold; and the exact values that a likelihood needs.
_THRESHOLD_SHARE, _FEWEST_EXACT = 0.1, 20


class Fitter(NamedTuple):
    """An OpenTURNS factory, with the parameters that it is to hold, by position."""

    factory: Any
    known: dict[int, float]

    @property
    def kind(self) -> str:
        return str(self.factory.getClassName())

    @property
    def has_formulas(self) -> bool:
        plain = not set(self.known) - {_SHIFTS.get(self.kind)}
        return self.kind in FORMULAS and plain

    @property
    def is_pivotal(self) -> bool:
        """Whether how well a sample fits its own estimate has the same law at every θ."""
        return self.has_formulas and self.kind != "GammaFactory"

    def start(self, data: Measurements) -> float:
        """The shift that is held, or minus infinity."""
        if self.kind == "GeneralizedParetoFactory":
            return np.nextafter(self.known.get(2, -np.inf), -np.inf)
        held = self.kind in _SHIFTS and (self.has_formulas or data.censored)
        return self.known.get(_SHIFTS[self.kind], 0.0) if held else -np.inf

    def needs_likelihood(self, data: Measurements) -> bool:
        return data.censored or self.kind in _EXTREMES


def fitter_of(factory: Any) -> Fitter:
    own = factory.getImplementation() if isinstance(factory, ot.DistributionFactory) else factory
    if not hasattr(own, "getKnownParameterIndices"):
        return Fitter(own, {})
    return Fitter(own, dict(zip(own.getKnownParameterIndices(), own.getKnownParameterValues())))


def labelled(law: ot.Distribution, moments: bool = False) -> dict[str, float]:
    """Its parameters; with `moments`, also those by which a gamma law may be given."""
    labels = [label.removesuffix("_0") for label in parameter_names(law)]
    values = dict(zip(labels, law.getParameter()))
    if moments and class_name(law) == "Gamma":
        values.update(zip(_MOMENTS, _as_moments(np.array([law.getParameter()]))[0]))
    return values


def _as_moments(rows: Array) -> Array:
    """Of gamma laws. A box of shape and rate also holds laws whose mean is far from the data."""
    return np.column_stack([rows[:, 0] / rows[:, 1], rows[:, 0] ** -0.5])


def _by_formulas(data: Measurements, fitter: Fitter, level: float, size: int) -> Fit:
    shift = [start for start in [fitter.start(data)] if np.isfinite(start)]
    estimate, box = FORMULAS[fitter.kind](data.values - sum(shift), level, size)
    law = fitter.factory.build([*estimate, *shift])
    return law, {label: (min(ends), max(ends)) for label, ends in zip(labelled(law), box)}


def _by_likelihood(
    data: Measurements, fitter: Fitter, level: float, size: int, moments: bool = False
) -> Fit:
    kind, known, count = fitter.kind.removesuffix("Factory"), dict(fitter.known), len(data.values)
    if kind not in KINDS:
        raise ValueError(f"censored values need one of these families: {', '.join(KINDS)}")
    if fitter.kind in _SHIFTS:
        known[_SHIFTS[fitter.kind]] = fitter.start(data)
    if located := kind == "GeneralizedPareto" and 2 not in known:
        # The others exceed the least value by the same law, and that exceeds u by about σ / n.
        least = data.values.argmin()
        if (data.sides < 0).any() or data.sides[least]:
            raise ValueError("its least value is censored: give u with setKnownParameter")
        known[2], risk = data.values[least], _THRESHOLD_SHARE * (1 - level)
        data, level = Measurements(*(np.delete(a, least) for a in data)), level and level + risk
    likelihood = Likelihood(kind, data, known).maximised(2 if level else 1)
    best = likelihood.best.copy()
    best[-1] -= best[0] / count * located
    law = fitter.factory.build(best.tolist())
    if not level or not likelihood.free:
        return law, {}
    labels = _MOMENTS if moments else [list(labelled(law))[i] for i in likelihood.free]
    rows = likelihood.intervals(level, size - located, _as_moments if moments else np.asarray)
    box = {label: (low, high) for label, (low, high) in zip(labels, rows)}
    if located:
        ends = known[2] + max(box.get("sigma", best[:1])) / count * np.log([risk, 1])
        box[list(labelled(law))[-1]] = tuple(best[-1] + (ends - best[-1]) * count / size)
    return law, box


def estimated(data: Measurements, fitter: Fitter) -> ot.Distribution:
    if fitter.needs_likelihood(data):
        return _by_likelihood(data, fitter, 0.0, len(data.values))[0]
    if fitter.has_formulas:
        return _by_formulas(data, fitter, 0.0, len(data.values))[0]
    return fitter.factory.build(ot.Sample(data.values[:, None]))


def _box(
    name: str, data: Measurements, fitter: Fitter, level: float, size: int, moments: bool
) -> Fit:
    if not fitter.needs_likelihood(data):
        law, box = _by_formulas(data, fitter, level, size)
        return law, gamma_moments(data.values, level, size) if moments else box
    try:
        return _by_likelihood(data, fitter, level, size, moments)
    except Unbounded:
        raise ValueError(
            f"too few exact values for {name!r}: they put no limit on a parameter of "
            f"{fitter.kind}. Give more, or a family with fewer parameters"
        ) from None
    except ValueError as error:
        raise ValueError(f"{fitter.kind} cannot fit {name!r}: {error}") from None


def fit(name: str, data: Measurements, fitter: Fitter, level: float, rival: bool = False) -> Fit:
    """A gamma law that has a `rival` is given by its moments."""
    if not (fitter.has_formulas or fitter.needs_likelihood(data)):
        return bootstrap(name, data.values, fitter.factory, level)
    if data.values.min() <= (start := fitter.start(data)):
        raise ValueError(
            f"the sample of {name!r} reaches {data.values.min():g}, but its distribution starts at "
            f"{'gamma' if fitter.kind in _SHIFTS else 'u'} = {start + 0.0:g}; give another with "
            "the factory's setKnownParameter"
        )
    moments = rival and fitter.kind == "GammaFactory" and fitter.has_formulas and start == 0
    found = _box(name, data, fitter, level, len(data.values), moments)
    if is_approximate(data, fitter.kind):
        cause = "some of its values are censored" if data.censored else "of its family"
        _checks.warn(
            f"the box of {name!r} comes from the likelihood of only {len(data.exact)} exact "
            f"values, because {cause}. Its confidence level is approximate below {_FEWEST_EXACT}."
        )
    return found


def is_approximate(data: Measurements, factory: str) -> bool:
    """Whether too few values stand behind the profile likelihood of a factory of this name."""
    return (data.censored or factory in _EXTREMES) and len(data.exact) < _FEWEST_EXACT


def refitted(
    name: str,
    data: Measurements,
    law: ot.Distribution,
    labels: Collection[str],
    level: float,
    size: int,
) -> dict[str, tuple[float, float]]:
    """The intervals that `fit` gave with this law, had there been `size` measurements like these.
    Nothing for a bootstrap."""
    moments, values = "cov" in labels, labelled(law).items()
    known = {i: value for i, (label, value) in enumerate(values) if label not in labels}
    if not hasattr(ot, kind := f"{class_name(law)}Factory"):
        return {}
    fitter = Fitter(getattr(ot, kind)(), {} if moments else known)
    exact = fitter.has_formulas or fitter.needs_likelihood(data)
    return _box(name, data, fitter, level, size, moments)[1] if exact else {}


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

"""From the measurements of several inputs to a box, its best fit, and the box after more tests."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr

from .. import _checks
from .._arrays import Array
from .._compat import joint_distribution
from .._names import numbered
from .._openturns import as_distribution, class_name, refuse_class
from ..laws.imprecise_inputs import Inputs, described_by
from ..laws.rival_families import Rivals
from ..laws.space import ParameterSpace
from ..spreadsheets.reading import Dialect
from .confidence import (
    fit,
    fitter_of,
    intervals_at_size,
    is_approximate,
    labelled,
    reason_to_reject,
)
from .measurements import (
    Measurements,
    from_values,
    is_factory,
    measurements_of,
    needs_data,
    pair_with_factories,
)
from .members import rivals_of

#: Fewest exact measurements of an input that are fitted.
_MIN_SIZE = 3
#: Fraction of an input's risk that goes to the test of its families. The intervals get the rest.
_TEST_RISK_FRACTION = 0.2


def _input_level(level: Any, input_count: int, several_families: bool) -> float:
    """Return the level of one input's intervals. The levels of independent samples multiply."""
    risk = 1 - level ** (1 / input_count)
    if several_families:
        risk *= 1 - _TEST_RISK_FRACTION
    return 1 - risk


def confidence_box(
    sample: Any, factories: Any, level: float, others: Any, dialect: Dialect
) -> tuple[ot.Distribution, dict[str, Any], dict[str, Measurements]]:
    """Return the fitted distribution, its imprecise parameters, and the measurements by input.

    The arguments are those of `ImpreciseDistribution.FromSample`, with `others` for its parameters.
    """
    level = _checks.fraction(level, "level")
    _refuse_classes(factories)
    inputs = pair_with_factories(sample, factories, dialect)
    measured = {
        name: _checked_measurements(name, data)
        for name, (data, factory) in inputs.items()
        if needs_data(factory)
    }
    _check_other_parameters(others, measured)
    marginals = {}
    parameters: dict[str, Any] = {}
    for name, (_, factory) in inputs.items():
        if name not in measured:
            marginals[name] = as_distribution(factory, f"the factory or distribution of {name!r}")
            continue
        several = not is_factory(factory)
        input_level = _input_level(level, len(measured), several)
        fit_input = _fit_several_families if several else _fit_one_family
        marginals[name], ranges = fit_input(name, measured[name], factory, input_level)
        parameters.update(ranges)
    distribution = joint_distribution(list(marginals.values()))
    distribution.setDescription(list(marginals))
    return distribution, {**parameters, **others}, measured


def _refuse_classes(factories: Any) -> None:
    """Refuse `ot.NormalFactory` in place of `ot.NormalFactory()`, at any depth."""
    refuse_class(factories, "a factory or a distribution")
    if isinstance(factories, Mapping):
        factories = list(factories.values())
    if isinstance(factories, (list, tuple)):
        for factory in factories:
            _refuse_classes(factory)


def _checked_measurements(name: str, given: Any) -> Measurements:
    if given is None:
        raise ValueError(f"there is a factory but no sample for {name!r}")
    data = from_values(given, f"the sample of {name!r}")
    exact = data.exact
    if len(exact) < _MIN_SIZE:
        count = f"{len(exact)} that are not censored" if data.censored else len(exact)
        raise ValueError(
            f"too few points for {name!r}: {count}, where at least {_MIN_SIZE} are needed"
        )
    if np.ptp(exact) <= 1e-12 * np.abs(exact).max():
        raise ValueError(f"the sample of {name!r} is constant, so it says nothing of a spread")
    return data


def _check_other_parameters(others: Any, measured: Collection[str]) -> None:
    if not isinstance(others, Mapping) or not all(isinstance(key, str) for key in others):
        raise TypeError(
            f'parameters must map names to values, such as {{"G.mean": (9, 11)}}, got {others!r}'
        )
    for key in others:
        name = key if key in measured else key.rpartition(".")[0]
        if name in measured:
            raise ValueError(
                f"{key!r} cannot be set, as {name!r} is fitted to its data: give {name!r} a "
                "distribution in place of its factory, or leave this parameter out"
            )


def _fit_one_family(
    name: str, data: Measurements, factory: Any, level: float, alternative: bool = False
) -> tuple[ot.Distribution, dict[str, Any]]:
    fitted, intervals = fit(name, data, fitter_of(factory), level, alternative)
    return fitted, {f"{name}.{label}": ends for label, ends in intervals.items()}


def _fit_several_families(
    name: str, data: Measurements, factories: Sequence[Any], level: float
) -> tuple[ot.Distribution, dict[str, Rivals]]:
    """Fit each family that the data do not reject.

    Only the true family needs to be kept and covered, so their number costs no confidence.
    """
    labels = numbered([fitter_of(factory).family for factory in factories])
    test_risk = (1 - level) * _TEST_RISK_FRACTION / (1 - _TEST_RISK_FRACTION)
    members, dropped = {}, {}
    for label, factory in zip(labels, factories):
        if reason := reason_to_reject(data, fitter_of(factory), test_risk):
            dropped[label] = reason
            continue
        fitted, parameters = _fit_one_family(name, data, factory, level, alternative=True)
        fitted.setDescription([name])
        members[label] = described_by(fitted, parameters)
    if not members:
        reasons = "; ".join(f"{label}: {reason}" for label, reason in dropped.items())
        raise ValueError(
            f"the sample of {name!r} rejects every family ({reasons}). Offer others, or use "
            "ProbabilityBox.FromSample"
        )
    return fitted, {name: rivals_of(members, dropped)}


def _fitted_families(inputs: Inputs, name: str) -> list[tuple[str, Any]]:
    """Return each distribution fitted to an input, after the prefix of its parameters' names."""
    rivals = inputs.given.get(name)
    if isinstance(rivals, Rivals):
        pairs = zip(rivals.labels, rivals.members)
        return [(f"{name}.{label}.", member.structure.source.origin) for label, member in pairs]
    return [(f"{name}.", inputs.structure.source.origin.getMarginal(inputs.variables.index(name)))]


def approximate_inputs(inputs: Inputs) -> list[str]:
    """Return the fitted inputs whose confidence level is only approximate."""
    return [
        name
        for name in inputs.data
        if inputs.variables.index(name) not in inputs.cells
        and any(
            is_approximate(measurements_of(inputs, name), class_name(fitted))
            for _, fitted in _fitted_families(inputs, name)
        )
    ]


def _positions(space: ParameterSpace, prefix: str, fitted: Any) -> dict[str, int]:
    """Return the position in θ of each imprecise parameter of a fitted distribution, by label."""
    labels = [label for label in labelled(fitted, moments=True) if prefix + label in space.names]
    return {label: space.index(prefix + label) for label in labels}


def _akaike(member: Inputs, data: Measurements) -> float:
    """Return half of Akaike's information criterion, for one family at its estimate."""
    fitted = member.structure.source.origin
    theta = member.space.center.copy()
    for label, i in _positions(member.space, f"{member.variables[0]}.", fitted).items():
        theta[i] = labelled(fitted, moments=True)[label]
    marginal = member.structure.marginal(0)
    beyond = ndtr(-data.sides * marginal.score(data.values, theta[None], True))[data.sides != 0]
    logs = np.r_[marginal.log_pdf(data.exact, theta[None], True), np.log(beyond + 1e-300)]
    return member.space.size - logs.sum()


def best_fit(inputs: Inputs, others: Array) -> Array:
    """Return the θ that fits the data best. The parameters without data are taken from `others`."""
    theta = others.copy()
    space = inputs.space
    for name in inputs.data:
        for prefix, fitted in _fitted_families(inputs, name):
            estimates = labelled(fitted, moments=True)
            for label, i in _positions(space, prefix, fitted).items():
                theta[i] = np.clip(estimates[label], space.low[i], space.high[i])
        rivals = inputs.given.get(name)
        if isinstance(rivals, Rivals):
            scores = [_akaike(member, measurements_of(inputs, name)) for member in rivals.members]
            theta[space.index(f"{name}.family")] = np.argmin(scores)
    return theta


def box_after_tests(
    inputs: Inputs, space: ParameterSpace, names: Sequence[str], tests: float
) -> tuple[Array, Array]:
    """Return the ends of the box, within `space`, after `tests` more tests of each named input.

    The new tests are taken to be like the old ones, and to reject no family.
    """
    ends = np.array([inputs.space.low, inputs.space.high])
    best = best_fit(inputs, space.center)
    for name in names:
        data = measurements_of(inputs, name)
        level = _input_level(inputs.level, len(inputs.data), name in inputs.given)
        size = len(data.values) + tests
        for prefix, fitted in _fitted_families(inputs, name):
            positions = _positions(space, prefix, fitted)
            intervals = {}
            if math.isfinite(size):
                intervals = intervals_at_size(name, data, fitted, positions, level, int(size))
            for label, i in positions.items():
                # Without a formula, an interval shrinks as the square root of the size.
                shrunk = best[i] + (ends[:, i] - best[i]) * math.sqrt(len(data.values) / size)
                ends[:, i] = intervals.get(label, shrunk)
    low, high = np.clip(ends, space.low, space.high)
    return low, high

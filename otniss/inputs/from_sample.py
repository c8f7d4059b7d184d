"""From measurements to a box, its best fit, and the box that more tests would give."""

from __future__ import annotations

import math
import os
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
from .confidence import fit, fitter_of, is_approximate, labelled, objection, refitted
from .likelihood import Measurements, from_table, from_values, is_table, measurements_of
from .members import rivals_of

MINIMUM_SIZE = 3
#: The share of an input's risk that goes to dropping its true family; its box has the rest.
_TEST_SHARE = 0.2


def level_of_one(level: Any, inputs: int, rivals: bool) -> float:
    """That of one input's intervals. The samples are independent, so their levels multiply."""
    return 1 - (1 - level ** (1 / inputs)) * (1 - _TEST_SHARE * rivals)


def confidence_box(
    sample: Any, factories: Any, level: float, others: Any, dialect: Dialect
) -> tuple[ot.Distribution, dict[str, Any], dict[str, Measurements]]:
    """The fitted inputs; parameters that hold their laws with probability `level`, and then the
    `others`; and the data."""
    level = _checks.fraction(level, "level")
    _refuse_classes(factories)
    inputs = _pair(sample, factories, dialect)
    measured = {name: _checked(name, data) for name, (data, f) in inputs.items() if _is_fitted(f)}
    _check_others(others, measured)
    marginals = {}
    parameters: dict[str, Any] = {}
    for name, (_, factory) in inputs.items():
        if name not in measured:
            marginals[name] = as_distribution(factory, f"the factory or distribution of {name!r}")
            continue
        own = level_of_one(level, len(measured), rivals := not _is_factory(factory))
        fitting = _several_families if rivals else _one_family
        marginals[name], ranges = fitting(name, measured[name], factory, own)
        parameters.update(ranges)
    distribution = joint_distribution(list(marginals.values()))
    distribution.setDescription(list(marginals))
    return distribution, {**parameters, **others}, measured


def _refuse_classes(factories: Any) -> None:
    refuse_class(factories, "a factory or a distribution")
    if isinstance(factories, (Mapping, list, tuple)):
        for factory in factories.values() if isinstance(factories, Mapping) else factories:
            _refuse_classes(factory)


def _check_others(others: Any, measured: Collection[str]) -> None:
    if not isinstance(others, Mapping) or not all(isinstance(key, str) for key in others):
        raise TypeError(
            f'parameters must map names to values, such as {{"G.mean": (9, 11)}}, got {others!r}'
        )
    for key in others:
        for name in {key, key.rpartition(".")[0]} & set(measured):
            raise ValueError(
                f"{key!r} cannot be set, as {name!r} is fitted to its data: give {name!r} a "
                "distribution in place of its factory, or leave this parameter out"
            )


def _one_family(
    name: str, data: Measurements, factory: Any, level: float, rival: bool = False
) -> tuple[ot.Distribution, dict[str, Any]]:
    law, intervals = fit(name, data, fitter_of(factory), level, rival)
    return law, {f"{name}.{label}": ends for label, ends in intervals.items()}


def _several_families(
    name: str, data: Measurements, factories: Sequence[Any], level: float
) -> tuple[ot.Distribution, dict[str, Rivals]]:
    """Only the true family needs to be kept and covered, so their number costs no confidence."""
    labels = numbered([fitter_of(factory).kind.removesuffix("Factory") for factory in factories])
    members, dropped, risk = {}, {}, (1 - level) * _TEST_SHARE / (1 - _TEST_SHARE)
    for label, factory in zip(labels, factories):
        if reason := objection(data, fitter_of(factory), risk):
            dropped[label] = reason
            continue
        law, parameters = _one_family(name, data, factory, level, True)
        law.setDescription([name])
        members[label] = described_by(law, parameters)
    if not members:
        reasons = "; ".join(f"{label}: {reason}" for label, reason in dropped.items())
        raise ValueError(
            f"the sample of {name!r} rejects every family ({reasons}). Offer others, or use "
            "ProbabilityBox.FromSample"
        )
    return law, {name: rivals_of(members, dropped)}


def _is_fitted(candidate: Any) -> bool:
    """A factory, or a list of them."""
    several = isinstance(candidate, (list, tuple, ot.DistributionFactoryCollection))
    return _is_factory(candidate) or (
        several and len(candidate) > 0 and all(map(_is_factory, candidate))
    )


def _is_factory(candidate: Any) -> bool:
    return isinstance(candidate, (ot.DistributionFactory, ot.DistributionFactoryImplementation))


def _is_file(candidate: Any) -> bool:
    """And not a number as text."""
    if isinstance(candidate, str):
        return os.path.splitext(candidate)[1][1:].isalpha()
    return isinstance(candidate, os.PathLike)


def _pair(sample: Any, factories: Any, dialect: Dialect) -> dict[str, tuple[Any, Any]]:
    """For each input's name, its data and its factory."""
    if is_table(sample):
        return _from_table(sample, factories, dialect)
    if isinstance(sample, (list, tuple)) and sample and all(map(_is_file, sample)):
        raise TypeError(
            'with several files, say which input each holds: {"R": "tests.csv", "Q": "loads.csv"}'
        )
    if isinstance(sample, Mapping) and any(map(_is_file, sample.values())):
        sample = {
            name: from_table(data, [name], dialect)[0] if _is_file(data) else data
            for name, data in sample.items()
        }
    elif dialect != Dialect():
        raise TypeError("decimal and encoding are for a file or a data frame, not for numbers")
    if isinstance(sample, Mapping) and isinstance(factories, Mapping):
        for name in set(sample) - set(factories):
            raise ValueError(f"there is a sample but no factory for {name!r}")
        return {name: (sample.get(name), factory) for name, factory in factories.items()}
    listed = list(factories.values()) if isinstance(factories, Mapping) else factories
    listed = [listed] if _is_factory(listed) else list(listed)
    columns = _columns(sample, len(listed))
    if (
        len(columns) == 1 < len(listed)
        and _is_fitted(listed)
        and not isinstance(factories, Mapping)
    ):
        listed = [listed]
    if len(columns) == sum(map(_is_fitted, listed)) < len(listed):
        given = iter(columns)
        columns = [next(given) if _is_fitted(factory) else ("", None) for factory in listed]
    if len(columns) != len(listed):
        raise ValueError(f"there are {len(columns)} samples for {len(listed)} factories")
    names = [
        name or ("" if _is_fitted(factory) else _own_name(factory))
        for (name, _), factory in zip(columns, listed)
    ]
    names = [name if name and names.count(name) == 1 else f"X{i}" for i, name in enumerate(names)]
    names = list(factories) if isinstance(factories, Mapping) else names
    return {name: (data, factory) for name, (_, data), factory in zip(names, columns, listed)}


def _from_table(table: Any, factories: Any, dialect: Dialect) -> dict[str, tuple[Any, Any]]:
    if not isinstance(factories, Mapping) or not all(isinstance(name, str) for name in factories):
        raise TypeError(
            "with a file or a data frame, factories must map the names of the columns to "
            'factories, such as {"R": ot.NormalFactory()}'
        )
    names = [name for name, factory in factories.items() if _is_fitted(factory)]
    data = dict(zip(names, from_table(table, names, dialect)))
    return {name: (data.get(name), factory) for name, factory in factories.items()}


def _own_name(described: Any) -> str:
    names = list(described.getDescription()) if hasattr(described, "getDescription") else []
    return names[0] if len(names) == 1 and names[0] not in ("X0", "v0", "data_0") else ""


def _columns(sample: Any, inputs: int) -> list[tuple[str, Any]]:
    if isinstance(sample, Mapping):
        return list(sample.items())
    if isinstance(sample, ot.Sample):
        return [(_own_name(sample[:, i]), sample[:, i]) for i in range(sample.getDimension())]
    if isinstance(sample, np.ndarray) and sample.dtype != object:
        return [("", column) for column in sample.reshape(len(sample), -1).T]
    items = list(sample)
    if all(np.isscalar(item) for item in items):
        return [("", items)]
    if len(items) > inputs and len({np.shape(item) for item in items}) == 1:
        return [("", column) for column in np.array(items, object).reshape(len(items), -1).T]
    return [(_own_name(item), item) for item in items]


def _checked(name: str, given: Any) -> Measurements:
    if given is None:
        raise ValueError(f"there is a factory but no sample for {name!r}")
    data = from_values(given, f"the sample of {name!r}")
    if len(exact := data.exact) < MINIMUM_SIZE:
        raise ValueError(
            f"too few points for {name!r}: {len(exact)}{' that are not censored' * data.censored}, "
            f"where at least {MINIMUM_SIZE} are needed"
        )
    if np.ptp(exact) <= 1e-12 * np.abs(exact).max():
        raise ValueError(f"the sample of {name!r} is constant, so it says nothing of a spread")
    return data


def _fits(inputs: Inputs, name: str) -> list[tuple[str, Any]]:
    """Each family that was fitted to an input: how its parameters' names begin, and its law."""
    if isinstance(rivals := inputs.given.get(name), Rivals):
        pairs = zip(rivals.labels, rivals.members)
        return [(f"{name}.{label}.", member.structure.source.origin) for label, member in pairs]
    return [(f"{name}.", inputs.structure.source.origin.getMarginal(inputs.variables.index(name)))]


def approximate(inputs: Inputs) -> list[str]:
    """The fitted inputs whose confidence level is only approximate."""
    return [
        name
        for name in inputs.data
        if inputs.variables.index(name) not in inputs.cells
        and any(
            is_approximate(measurements_of(inputs, name), f"{class_name(law)}Factory")
            for _, law in _fits(inputs, name)
        )
    ]


def _owned(space: ParameterSpace, prefix: str, law: Any) -> dict[str, int]:
    names = {label: prefix + label for label in labelled(law, True)}
    return {label: space.index(name) for label, name in names.items() if name in space.names}


def _akaike(member: Inputs, data: Measurements) -> float:
    law, theta = member.structure.marginal(0), member.space.center.copy()
    origin = member.structure.source.origin
    for label, i in _owned(member.space, f"{member.variables[0]}.", origin).items():
        theta[i] = labelled(origin, True)[label]
    beyond = ndtr(-data.sides * law.score(data.values, theta[None], True))[data.sides != 0]
    logs = np.r_[law.log_pdf(data.exact, theta[None], True), np.log(beyond + 1e-300)]
    return member.space.size - logs.sum()


def best_fit(inputs: Inputs, others: Array) -> Array:
    """`others` gives the parameters that have no data."""
    theta, space = others.copy(), inputs.space
    for name in inputs.data:
        for prefix, law in _fits(inputs, name):
            for label, i in _owned(space, prefix, law).items():
                theta[i] = np.clip(labelled(law, True)[label], space.low[i], space.high[i])
        if isinstance(rivals := inputs.given.get(name), Rivals):
            scores = [_akaike(member, measurements_of(inputs, name)) for member in rivals.members]
            theta[space.index(f"{name}.family")] = np.argmin(scores)
    return theta


def ends_after(
    inputs: Inputs, space: ParameterSpace, names: Sequence[str], tests: float
) -> tuple[Array, Array]:
    """Within `space`, after so many more tests of each named input. Every rival family stays."""
    ends, best = np.array([inputs.space.low, inputs.space.high]), best_fit(inputs, space.center)
    for name in names:
        data, rivals = measurements_of(inputs, name), name in inputs.given
        level, size = level_of_one(inputs.level, len(inputs.data), rivals), len(data.values) + tests
        for prefix, law in _fits(inputs, name):
            owned = _owned(space, prefix, law)
            found = {} if math.isinf(tests) else refitted(name, data, law, owned, level, int(size))
            for label, i in owned.items():
                shrunk = best[i] + (ends[:, i] - best[i]) * math.sqrt(len(data.values) / size)
                ends[:, i] = found.get(label, shrunk)
    low, high = np.clip(ends, space.low, space.high)
    return low, high

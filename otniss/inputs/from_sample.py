"""From measurements of independent inputs to a box that holds their true laws."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import openturns as ot

from .. import _checks
from .._compat import joint_distribution, parameter_names
from .._names import numbered
from .._openturns import as_distribution
from .._typing import Array
from ..laws.inputs import described_by
from ..laws.rivals import Rivals
from ..spreadsheets.reading import Dialect, read_columns, read_frame
from .confidence import fit, gamma_moments, start_of
from .members import rivals_of
from .rejection import objection

MINIMUM_SIZE = 3
#: The share of an input's risk that goes to dropping its true family; its box has the rest.
_TEST_SHARE = 0.2


def confidence_box(
    sample: Any, factories: Any, level: float, dialect: Dialect
) -> tuple[ot.Distribution, dict[str, Any], dict[str, list[float]]]:
    """The fitted inputs, parameters that hold their laws with probability `level`, and the data."""
    level = _checks.fraction(level, "level")
    inputs = _pair(sample, factories, dialect)
    measured = {name: _checked(name, data) for name, (data, f) in inputs.items() if _is_fitted(f)}
    marginals = {}
    parameters: dict[str, Any] = {}
    for name, (_, factory) in inputs.items():
        if name not in measured:
            marginals[name] = as_distribution(factory, f"the factory or distribution of {name!r}")
            continue
        # The samples are independent, so the levels of the inputs multiply.
        fitter = _one_family if _is_factory(factory) else _several_families
        marginals[name], ranges = fitter(
            name, measured[name], factory, level ** (1 / len(measured))
        )
        parameters.update(ranges)
    distribution = joint_distribution(list(marginals.values()))
    distribution.setDescription(list(marginals))
    return distribution, parameters, {name: data.tolist() for name, data in measured.items()}


def _implementation(factory: Any) -> Any:
    return factory.getImplementation() if isinstance(factory, ot.DistributionFactory) else factory


def _one_family(
    name: str, data: Array, factory: Any, level: float
) -> tuple[ot.Distribution, dict[str, Any]]:
    law, intervals = fit(name, data, _implementation(factory), level)
    labels = [label.removesuffix("_0") for label in parameter_names(law)]
    return law, {f"{name}.{labels[i]}": ends for i, ends in intervals.items()}


def _several_families(
    name: str, data: Array, factories: Sequence[Any], level: float
) -> tuple[ot.Distribution, dict[str, Rivals]]:
    """Only the true family needs to be kept and covered, so their number costs no confidence."""
    offered = [_implementation(factory) for factory in factories]
    labels = numbered([factory.getClassName().removesuffix("Factory") for factory in offered])
    members, dropped, risk = {}, {}, _TEST_SHARE * (1 - level)
    for label, factory in zip(labels, offered):
        if reason := objection(data, factory, risk):
            dropped[label] = reason
            continue
        law, parameters = _one_family(name, data, factory, level + risk)
        if factory.getClassName() == "GammaFactory" and start_of(factory) == 0:
            parameters = {
                f"{name}.{k}": ends for k, ends in gamma_moments(data, level + risk).items()
            }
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


def _pair(sample: Any, factories: Any, dialect: Dialect) -> dict[str, tuple[Any, Any]]:
    """For each input's name, its data and its factory."""
    if (
        isinstance(sample, (str, os.PathLike))
        or hasattr(sample, "notna")
        and hasattr(sample, "columns")
    ):
        return _from_table(sample, factories, dialect)
    if dialect != Dialect():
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
    found = (
        read_frame(table, names, dialect)
        if hasattr(table, "notna")
        else read_columns(table, names, None, dialect)
    )
    data = {name: column[~np.isnan(column)] for name, column in zip(names, found.values.T)}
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
        return _columns(np.array(items, dtype=float), inputs)
    return [(_own_name(item), item) for item in items]


def _checked(name: str, data: Any) -> Array:
    if data is None:
        raise ValueError(f"there is a factory but no sample for {name!r}")
    table = _checks.rows(data, f"the sample of {name!r}")
    if min(table.shape) > 1:
        raise ValueError(f"the sample of {name!r} must have dimension 1")
    if table.size < MINIMUM_SIZE:
        raise ValueError(
            f"too few points for {name!r}: {table.size}, where at least {MINIMUM_SIZE} are needed"
        )
    if np.ptp(table) <= 1e-12 * np.abs(table).max():
        raise ValueError(f"the sample of {name!r} is constant, so it says nothing of a spread")
    return table.ravel()

"""Measurements, which may be censored, from every form in which `FromSample` takes them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array
from ..laws.imprecise_inputs import Inputs
from ..spreadsheets.cells import parse_number, split_censoring
from ..spreadsheets.reading import Dialect, is_frame, read_measurements

#: Iterations of Turnbull's algorithm for the empirical CDF of censored data.
_TURNBULL_ITERATIONS = 200


class Measurements(NamedTuple):
    """Measured values of one input.

    A side is 0 for an exact value, -1 where the true value lies below the one given, and 1 where
    it lies above.
    """

    values: Array
    sides: Array

    @property
    def exact(self) -> Array:
        return self.values[self.sides == 0]

    @property
    def censored(self) -> bool:
        return bool(self.sides.any())

    def empirical(self) -> tuple[Array, Array]:
        """Return the sorted exact values, and the CDF before the first and after each.

        This is Turnbull's estimator: each censored value is shared out among the values that it
        may be, in proportion to their masses, until these settle.
        """
        exact = np.sort(self.exact)
        counts = np.r_[0, np.ones(len(exact)), 0]  # With a place beyond each end.
        last_below = np.searchsorted(exact, self.values[self.sides < 0])
        first_above = np.searchsorted(exact, self.values[self.sides > 0], "right") + 1
        below = np.bincount(last_below, minlength=len(counts))
        above = np.bincount(first_above, minlength=len(counts))
        masses = np.full(len(counts), 1 / len(counts))
        for _ in range(_TURNBULL_ITERATIONS if self.censored else 1):
            gains = np.cumsum((below / (np.cumsum(masses) + 1e-300))[::-1])[::-1]
            gains += np.cumsum(above / (np.cumsum(masses[::-1])[::-1] + 1e-300))
            masses = (counts + masses * gains) / len(self.values)
        return exact, np.cumsum(masses)[:-1]


def measurements_of(inputs: Inputs, name: str) -> Measurements:
    """Return the measurements that an input was fitted to."""
    values = np.array(inputs.data[name], float)
    return Measurements(values, np.array(inputs.censored.get(name, np.zeros(len(values))), int))


def from_values(data: Any, what: str) -> Measurements:
    """Convert numbers, among which texts such as "<0.5" may stand. `what` names them in errors."""
    if isinstance(data, Measurements):
        return data
    try:
        table = _checks.rows(data, what)
        sides = np.zeros(table.size, int)
    except TypeError:
        cells = np.array(data, object, ndmin=2)
        signs, values = zip(*(_side_and_value(cell, what) for cell in cells.ravel()))
        table = _checks.rows(values, what).reshape(cells.shape)
        sides = np.array(signs)
    if min(table.shape) > 1:
        raise ValueError(f"{what} must have dimension 1, got shape {table.shape}")
    return Measurements(table.ravel(), sides)


def _side_and_value(value: Any, what: str) -> tuple[int, Any]:
    if not isinstance(value, str):
        return 0, value
    side, limit = split_censoring(value)
    parsed = parse_number(limit)
    if "." not in parsed or "," in limit:
        raise ValueError(
            f'{what} holds {value!r}, which is neither a number nor a limit such as "<0.5"'
        )
    return side, parsed["."]


def is_table(sample: Any) -> bool:
    """Whether this is a data frame or the path of a file."""
    return is_frame(sample) or isinstance(sample, (str, os.PathLike))


def from_table(table: Any, names: list[str], dialect: Dialect) -> list[Measurements]:
    return [Measurements(*column) for column in read_measurements(table, names, dialect)]


def is_factory(candidate: Any) -> bool:
    return isinstance(candidate, (ot.DistributionFactory, ot.DistributionFactoryImplementation))


def needs_data(candidate: Any) -> bool:
    """Whether this is a factory or a list of factories, and not a distribution."""
    if isinstance(candidate, (list, tuple, ot.DistributionFactoryCollection)):
        return len(candidate) > 0 and all(map(is_factory, candidate))
    return is_factory(candidate)


def _is_path(candidate: Any) -> bool:
    """Whether this is a path such as "loads.csv", and not a number as text such as "1.5"."""
    if isinstance(candidate, str):
        return os.path.splitext(candidate)[1][1:].isalpha()
    return isinstance(candidate, os.PathLike)


def pair_with_factories(
    sample: Any, factories: Any, dialect: Dialect
) -> dict[str, tuple[Any, Any]]:
    """Return, by the name of each input, its data or None, and its factory or distribution."""
    if is_table(sample):
        if not isinstance(factories, Mapping) or not all(isinstance(key, str) for key in factories):
            raise TypeError(
                "with a file or a data frame, factories must map the names of the columns to "
                'factories, such as {"R": ot.NormalFactory()}'
            )
        names = [name for name, factory in factories.items() if needs_data(factory)]
        sample = dict(zip(names, from_table(sample, names, dialect)))
    elif isinstance(sample, (list, tuple)) and sample and all(map(_is_path, sample)):
        raise TypeError(
            'with several files, say which input each holds: {"R": "tests.csv", "Q": "loads.csv"}'
        )
    elif isinstance(sample, Mapping) and any(map(_is_path, sample.values())):
        sample = {
            name: from_table(data, [name], dialect)[0] if _is_path(data) else data
            for name, data in sample.items()
        }
    elif dialect != Dialect():
        raise TypeError("decimal and encoding are for a file or a data frame, not for numbers")
    if not (isinstance(sample, Mapping) and isinstance(factories, Mapping)):
        return _pair_by_position(sample, factories)
    for name in sample:
        if name not in factories:
            raise ValueError(f"there is a sample but no factory for {name!r}")
    return {name: (sample.get(name), factory) for name, factory in factories.items()}


def _pair_by_position(sample: Any, factories: Any) -> dict[str, tuple[Any, Any]]:
    named = isinstance(factories, Mapping)
    if named:
        listed = list(factories.values())
    else:
        listed = [factories] if is_factory(factories) else list(factories)
    columns = _columns(sample, len(listed))
    if not named and len(columns) == 1 < len(listed) and needs_data(listed):
        listed = [listed]  # Several factories for one sample are its alternative families.
    if len(columns) == sum(map(needs_data, listed)) < len(listed):
        # The inputs that are given a distribution have no column.
        remaining = iter(columns)
        columns = [next(remaining) if needs_data(factory) else ("", None) for factory in listed]
    if len(columns) != len(listed):
        raise ValueError(f"there are {len(columns)} samples for {len(listed)} factories")
    if named:
        names = list(factories)
    else:
        given = [name or _given_name(factory) for (name, _), factory in zip(columns, listed)]
        names = [x if x and given.count(x) == 1 else f"X{i}" for i, x in enumerate(given)]
    return {name: (data, factory) for name, (_, data), factory in zip(names, columns, listed)}


def _given_name(described: Any) -> str:
    """Return the name of a one-dimensional sample or distribution, unless it is a default."""
    names = list(described.getDescription()) if hasattr(described, "getDescription") else []
    return names[0] if len(names) == 1 and names[0] not in ("X0", "v0", "data_0") else ""


def _columns(sample: Any, input_count: int) -> list[tuple[str, Any]]:
    """Split a sample into the data of each input, after its name if it has one."""
    if isinstance(sample, Mapping):
        return list(sample.items())
    if isinstance(sample, ot.Sample):
        return [(_given_name(sample[:, i]), sample[:, i]) for i in range(sample.getDimension())]
    if isinstance(sample, np.ndarray) and sample.dtype != object:
        return [("", column) for column in sample.reshape(len(sample), -1).T]
    items = list(sample)
    if all(np.isscalar(item) for item in items):
        return [("", items)]
    if len(items) > input_count and len({np.shape(item) for item in items}) == 1:  # These are rows.
        return [("", column) for column in np.array(items, object).reshape(len(items), -1).T]
    return [(_given_name(item), item) for item in items]

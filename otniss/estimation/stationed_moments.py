"""The moments, the CDF and the quantiles of the outputs, across stations."""

from __future__ import annotations

from typing import Callable

import numpy as np

from .._typing import Array
from .bounds import ParametricEstimate
from .moments import Outputs
from .quantity import Quantity
from .record import Record
from .stations.interpolated import interpolated
from .stations.levels import Station
from .stations.records import by_station

_DRAWN = np.array([0.005, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.995])


class StationedOutputs(Outputs):
    """`values` holds the points of all the stations, end to end."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._stations = {key: Outputs(station) for key, station in by_station(record).items()}
        depth = max(outputs.values.shape[2] for outputs in self._stations.values())
        tables = [outputs.values for outputs in self._stations.values()]
        self.values = np.vstack([np.tile(table, depth // table.shape[2]) for table in tables])
        self._starts = np.cumsum([len(outputs.values) for outputs in self._stations.values()])[:-1]

    def _across(self, make: Callable[[Outputs, Array], Quantity], values: Array) -> Quantity:
        record, pieces = self._record, zip(self._stations.items(), np.split(values, self._starts))
        stations = [
            Station(np.frombuffer(key), make(outputs, piece)) for (key, outputs), piece in pieces
        ]
        return interpolated(record, stations)

    def expectation(self, values: Array) -> Quantity:
        return self._across(Outputs.expectation, values)

    def variance(self, values: Array) -> Quantity:
        return self._across(Outputs.variance, values)

    def probability(self, table: Array) -> Quantity:
        return self._across(Outputs.probability, table)

    def quantile(self, values: Array, probability: float) -> Quantity:
        return self._across(lambda outputs, piece: outputs.quantile(piece, probability), values)

    def _quantile(self, values: Array, probability: float) -> ParametricEstimate:
        return ParametricEstimate(self._record, self.quantile(values, probability))

    def quantile_bounds(self, values: Array, probability: float) -> list[tuple[float, bool]]:
        bounds = self._quantile(values, probability).bounds.values()
        return [(bound.value, not bound.fault) for bound in bounds]

    def probability_box(
        self, values: Array, spanned: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array, Array]:
        space, rows = self._record.inputs.space, []
        for estimate in (self._quantile(values, probability) for probability in _DRAWN):
            extremes = estimate.search(space.low, space.high).rough_extremes()
            rows.append(estimate.values(np.vstack([extremes, space.center])))
        least, greatest, central = np.sort(rows, axis=0).T
        y = spanned(np.array([least[0], greatest[-1]]))
        low, high, middle = (
            np.interp(y, quantiles, _DRAWN, 0, 1) for quantiles in (greatest, least, central)
        )
        return y, low, high, middle


def outputs_of(record: Record) -> Outputs:
    return StationedOutputs(record) if record.stationed else Outputs(record)

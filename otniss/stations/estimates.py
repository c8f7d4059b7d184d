"""Probabilities and moments from a record, with or without stations.

A result calls `probability_of` or `outputs_of`, and need not know which it has.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Callable

import numpy as np

from .._arrays import Array
from ..estimation.bounds import SIDES, ParametricEstimate, ProbabilityEstimate
from ..estimation.estimates import NEGLIGIBLE, Estimate, estimate_at
from ..estimation.moments import Outputs
from ..estimation.parts import Part
from ..estimation.quantities import Quantity
from ..estimation.records import Record, Stations
from ..estimation.search import LOWER
from ..laws.imprecise_inputs import Inputs
from ..laws.replaced import pinned
from .interpolation import Station, interpolated

#: The probabilities of the quantiles through which a probability box is drawn.
_BOX_PROBABILITIES = np.array([0.005, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.995])


def _by_station(record: Record) -> dict[bytes, Record]:
    """A record for each station, under the bytes of its point, and without any constraint."""
    groups: dict[bytes, list[int]] = {}
    for index, part in enumerate(record.parts):
        assert part.station is not None
        groups.setdefault(part.station.tobytes(), []).append(index)
    structure, indices = record.inputs.structure, record.stations.indices
    return {
        key: replace(
            record,
            inputs=Inputs(pinned(structure, indices, np.frombuffer(key))),
            parts=[replace(record.parts[row], station=None) for row in rows],
            stations=Stations(),
            within={},
            refined={side: rows.index(row) for side, row in record.refined.items() if row in rows},
        )
        for key, rows in groups.items()
    }


class StationedEstimate(ProbabilityEstimate):
    """Pf as a fit across stations. `part` is the station with the most failures."""

    held: list[int]

    def _pooled(self, record: Record) -> tuple[Part, Quantity]:
        self.held = record.stations.indices
        self._stations = {key: ProbabilityEstimate(run) for key, run in _by_station(record).items()}
        largest = max((run.part for run in self._stations.values()), key=lambda p: len(p.sample))
        stations = [Station(np.frombuffer(k), run.quantity) for k, run in self._stations.items()]
        return largest, interpolated(record, stations)

    def nearest_run(self, theta: Array) -> ProbabilityEstimate:
        """The nearest station that saw a failure, if any did."""
        runs = [run for run in self._stations.values() if len(run.part.sample)]
        widths = self.record.inputs.space.width[self.held]

        def distance(run: ProbabilityEstimate) -> float:
            return float(np.linalg.norm((run.space.center - theta)[self.held] / widths))

        return min(runs, key=distance, default=self)

    def _at_its_station(self, side: str, theta: Array) -> Estimate:
        """A bound from the runs that were made for it at θ, without the fit."""
        space = self.space
        station = self._stations[theta[self.held].tobytes()]
        if self.constraint is None and len(station.quantity.sample):
            bound = station.bounds[side]
        else:
            bound = estimate_at(station.quantity, theta, SIDES[side])
        reach = self.quantity.reach(bound.theta, bound.sign, space.low, space.high, self.allowed)
        if space.choices and bound.value > 0:
            # Its runs may have settled on one family, where all the stations favour another.
            rival = self.search(space.low, space.high).extreme(bound.sign)
            if space.families(rival) != space.families(bound.theta):
                ratio = max(self.values(rival[None])[0], 1e-300) / bound.value
                reach = max(reach, -bound.sign * float(np.log(ratio)))
        return bound._replace(reach=reach)

    def _on_the_fit(self, side: str, upper: Estimate | None = None) -> Estimate:
        """A bound from the fit. That search is slow, so it stops at a negligible lower bound."""
        ends = self.space.low, self.space.high
        search = self.search(*ends)
        if upper is not None and self.record.kriging.used:
            rough = estimate_at(self.quantity, search.rough_extremes()[0], LOWER)
            if not rough.is_zero and rough.value <= NEGLIGIBLE * upper.value / 10:
                return rough
        return self.searched(search.extreme(SIDES[side]), SIDES[side], *ends)

    def _extremes(self) -> list[Estimate]:
        aimed = self.record.stations.aimed
        found = {side: self._at_its_station(side, np.array(at)) for side, at in aimed.items()}
        upper = found.get("upper") or self._on_the_fit("upper")
        lower = found.get("lower") or self._on_the_fit("lower", upper)
        # Where the parameters hardly matter, separate runs may come out in either order.
        if aimed and lower.value > upper.value:
            return [upper, lower]
        return [lower, upper]

    def undefined(self) -> list[float]:
        ends = np.array([station.undefined() for station in self._stations.values()])
        return [float(ends.min()), float(ends.max())]


def probability_of(record: Record) -> ProbabilityEstimate:
    return StationedEstimate(record) if record.stations.indices else ProbabilityEstimate(record)


class StationedOutputs(Outputs):
    """Moments as fits across stations. `values` holds the points of all, end to end."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._stations = {key: Outputs(station) for key, station in _by_station(record).items()}
        tables = [outputs.values for outputs in self._stations.values()]
        # Only stations on a surrogate have columns for its paths; the others repeat their value.
        depth = max(table.shape[2] for table in tables)
        self.values = np.vstack([np.tile(table, depth // table.shape[2]) for table in tables])
        self._starts = np.cumsum([len(table) for table in tables])[:-1]

    def _across(self, make: Callable[[Outputs, Array], Quantity], values: Array) -> Quantity:
        """Make a quantity at each station from its own rows of `values`, and fit them."""
        pieces = np.split(values, self._starts)
        stations = [
            Station(np.frombuffer(key), make(outputs, piece))
            for (key, outputs), piece in zip(self._stations.items(), pieces)
        ]
        return interpolated(self._record, stations)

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
        space = self._record.inputs.space
        rows = []
        for probability in _BOX_PROBABILITIES:
            estimate = self._quantile(values, probability)
            extremes = estimate.search(space.low, space.high).rough_extremes()
            rows.append(estimate.values(np.vstack([extremes, space.center])))
        least, greatest, central = np.sort(rows, axis=0).T
        y = spanned(np.array([least[0], greatest[-1]]))
        low, high, middle = (
            np.interp(y, quantiles, _BOX_PROBABILITIES, 0, 1)
            for quantiles in (greatest, least, central)
        )
        return y, low, high, middle


def outputs_of(record: Record) -> Outputs:
    return StationedOutputs(record) if record.stations.indices else Outputs(record)

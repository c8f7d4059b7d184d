"""Which parameters of a run need stations, and each decision of the run that depends on that."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from .._arrays import Array
from ..estimation.records import Record
from ..laws.replaced import pinned, spread
from ..laws.structure import Structure
from ..sampling.problem import Analysis
from .selection import MAX_STATION_PARAMETERS, parameters_needing_stations
from .survey import EstimateOf, moments_at_stations, probability_at_stations


@dataclass(frozen=True)
class StationPlan:
    """`indices` are the positions in θ of the stationed parameters. With none, it changes nothing.

    It is true if there are stations.
    """

    indices: list[int]

    @classmethod
    def of(cls, structure: Structure, sampling: str) -> StationPlan:
        """Local and joint sampling stay as published, so they reweight narrow distributions too."""
        indices = parameters_needing_stations(structure) if sampling == "predictive" else []
        constants = sorted(structure.moving)
        if constants and not indices:
            name = structure.space.names[constants[0]]
            raise ValueError(
                f"{sampling} sampling cannot reweight the constant {name!r}: use the default "
                "predictive sampling"
            )
        if len(constants) > MAX_STATION_PARAMETERS:
            raise ValueError(
                f"{len(constants)} constants pass the limit of {MAX_STATION_PARAMETERS}"
            )
        return cls(indices if len(indices) <= MAX_STATION_PARAMETERS else constants)

    def __bool__(self) -> bool:
        return bool(self.indices)

    def central(self, structure: Structure) -> Structure:
        """The distributions that the first simulation samples: those of the central station."""
        if not self:
            return structure
        space = structure.space
        return pinned(structure, self.indices, (space.low + space.width / 2)[self.indices])

    def spanning(self, structure: Structure) -> tuple[Structure, dict[int, Array]]:
        """Distributions that reach every station, for a surrogate to learn under; and the range
        of each input that moves between the stations."""
        return spread(structure, self.indices) if self else (structure, {})

    def for_probability(
        self, survey: Analysis, at_a_bound: Analysis, without_stations: Analysis
    ) -> Analysis:
        """The analysis of Pf over the whole box."""
        if not self:
            return without_stations
        return partial(probability_at_stations, survey, at_a_bound, self.indices)

    def for_moments(self, analysis: Analysis, estimate_of: EstimateOf) -> Analysis:
        """The analysis of moments over the whole box."""
        if not self:
            return analysis
        return partial(moments_at_stations, analysis, self.indices, estimate_of)

    def matches(self, record: Record) -> bool:
        """Whether the record has stations for the same parameters."""
        return record.edges.get("upper", record).stations.indices == self.indices

    def check_pooling(self, earlier: Record, same_box: bool) -> None:
        """Refuse an earlier sample that the stations of either run keep from being pooled."""
        if not self.matches(earlier) or (self and not same_box):
            raise ValueError(
                "with constants or narrow distributions, only Kriging can go on to another box; "
                "ask the previous result for getBounds(within), or start afresh"
            )

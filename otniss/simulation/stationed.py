"""A reliability run with stations: a survey of small runs, and then a full one at each bound."""

from __future__ import annotations

from dataclasses import replace
from typing import Callable

import numpy as np

from .._arrays import placed
from .._typing import Array
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.part import Part
from ..estimation.record import Record
from ..estimation.stations.records import by_station
from ..laws.stations import pinned
from ..laws.structure import Structure
from ..model.control import Control
from ..samplers.job import Job, Outcome, Simulate
from ..sampling.predictive import Predictive
from .refinement import ROUNDS, refine
from .survey import Survey, station_size

#: A survey's stations may miss a target coefficient of variation by this factor.
_LAXER = 3.0
_NEAR = 0.02


class StationedRun:
    """`job_at` gives the job of a full run under a density. `small` simulates a station of the
    survey, and `full` makes the simulator for that of a bound."""

    def __init__(
        self,
        blank: Record,
        job_at: Callable[[Predictive], Job],
        rng: np.random.Generator,
        small: Simulate,
        full: Callable[[Job], Simulate],
    ) -> None:
        self._blank, self._job_at, self._rng = blank, job_at, rng
        self._small, self._full = small, full
        self._outcomes: list[Outcome] = []

    def _visit(self, structure: Structure) -> Part:
        job = self._job_at(Predictive(structure, self._rng))
        if (shortfall := job.shortfall) is not None:
            job = replace(job, shortfall=lambda part: shortfall(part) / _LAXER)
        self._outcomes.append(self._small(replace(job, size=station_size(job.size))))
        return self._outcomes[-1].part

    def _record(self, parts: list[Part], profiles: Array) -> Record:
        history = {**self._blank.history, "profiles": profiles}
        return replace(self._blank, parts=list(parts), history=history)

    def _at_bound(self, side: str, point: Array, refined: bool) -> tuple[Record, Outcome]:
        """Half the size finds the other parameters of the bound, and half is run at just those."""
        structure = pinned(self._blank.inputs.structure, self._blank.stationed, point)
        job = self._job_at(Predictive(structure, self._rng))
        if structure.space.free and not refined:
            job = replace(job, size=max(job.size // 2, station_size(job.size)))
        simulate = self._full(job)
        outcome = simulate(job)
        record = replace(self._blank, parts=[replace(outcome.part, station=point)])
        record = by_station(record)[point.tobytes()]
        if len(outcome.part.sample) and not job.control.reason:
            record, warnings = refine(record, job, simulate, [side], ROUNDS if refined else 1)
            outcome.warnings += warnings
        return record, outcome

    def run(
        self, control: Control, model: Callable[[Array], Array], refined: bool, aims: list[Array]
    ) -> tuple[Record, Outcome]:
        """The outcome has the history of the run at the upper bound, and every run's doubts.
        A bound near one of `aims` is run there."""
        structure, indices = self._blank.inputs.structure, self._blank.stationed
        survey = Survey(
            structure,
            indices,
            control,
            self._visit,
            model,
            lambda parts, profiles: ProbabilityEstimate(self._record(parts, profiles)),
        )
        survey.run(self._rng, failures=True)
        doubts = [
            f"at a station, {text}"
            for own in self._outcomes
            for text in own.warnings
            if len(own.part.sample) and not own.converged
        ]
        parts, estimate = survey.parts, survey.estimate()
        aimed: dict[str, dict] = {}
        local: dict[str, int] = {}
        shown = Outcome(parts[0], history=self._outcomes[0].history)
        for step, side in enumerate(["lower", "upper"] if estimate.quantity.stationed else []):
            if control.reason:
                break
            control.phase(0.6 + 0.2 * step, 0.8 + 0.2 * step)
            theta, slack = estimate.bounds[side].theta, _NEAR * structure.space.width[indices]
            near = (own for own in aims if (abs(own - theta[indices]) < slack).all())
            point = next(near, theta[indices])
            own, outcome = self._at_bound(side, point, refined)
            if control.reason and not len(outcome.part.sample):
                break
            aimed[side] = {"theta": placed(theta, indices, point[None])[0].tolist()}
            local.update({name: len(parts) + row for name, row in own.refined.items()})
            parts += [replace(part, station=point) for part in own.parts]
            doubts += [f"at the {side} bound, {text}" for text in outcome.warnings]
            shown = replace(
                shown,
                part=replace(outcome.part, station=point),
                history=outcome.history,
                converged=shown.converged and outcome.converged,
            )
        record = self._record(parts, survey.known_profiles)
        record = replace(
            record,
            facts={**record.facts, "aimed": aimed, **({"refinement": True} if refined else {})},
            history={**record.history, **shown.history},
            refined=local,
        )
        return record, replace(shown, warnings=list(dict.fromkeys(doubts)))

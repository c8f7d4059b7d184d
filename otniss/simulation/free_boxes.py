"""A reliability run with free probability boxes: two precise events, on the least and on the
greatest margin over a cell; and smaller runs with each box pinned."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Callable

import numpy as np

from .. import _checks
from .._typing import Array
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.record import Record
from ..estimation.weights import Weights
from ..laws.cell_search import CellSearch
from ..learning.spanning import Spanning
from ..model.limit_state import LimitState
from .simulation import Attempt, shortcomings

#: The sign of the search, and how the event reads, for each bound.
_SIDES = {"upper": (1, "a cell in which somewhere"), "lower": (-1, "a cell in all of which")}
#: Monotony is checked through so many points before the runs, and so many failures after each.
_FIRST_ANCHORS, _ANCHORS = 9, 3
_ATTEMPTS = 3

Analyse = Callable[[Attempt, LimitState, "Spanning | None"], ProbabilityEstimate]


class FreeBoxRun:
    """`analyse` makes one ordinary run; `spanning` has learned under laws that cover the cells."""

    def __init__(
        self,
        blank: Record,
        attempt: Attempt,
        limit: LimitState,
        spanning: Spanning | None,
        analyse: Analyse,
    ) -> None:
        self._blank, self._attempt, self._limit = blank, attempt, limit
        self._spanning, self._analyse, self._control = spanning, analyse, attempt.control
        self._search = CellSearch(blank.inputs.cells)

    def _run(self, search: CellSearch, span: tuple[float, float]) -> ProbabilityEstimate:
        attempt, spanning = replace(self._attempt, small=search.pinned is not None), None
        self._control.whole = span
        if self._spanning is not None:
            spanning = self._spanning.through(search, attempt.density, attempt.small)
            if attempt.stationed and not attempt.small:
                spanning.learn_stations(
                    self._blank.inputs.structure, attempt.stationed, attempt.rng
                )

        def margins(z: Array, tolerant: bool) -> Array:
            return search(partial(self._limit, tolerant=tolerant), z)[0]

        return self._analyse(attempt, self._limit.through(margins, search.cost), spanning)

    def _verify(self, anchors: Array) -> bool:
        """Whether the runs so far still stand."""
        before = self._search
        with self._control.stoppable():
            self._search = before.verified(partial(self._limit, tolerant=True), anchors)
        if self._search.searched != before.searched:
            _checks.warn(f"{self._cost()} setKriging avoids that.", UserWarning)
        return (self._search.falling, self._search.searched) == (before.falling, before.searched)

    def _cost(self) -> str:
        names = ", ".join(self._blank.inputs.variables[i] for i in self._search.searched)
        return (
            f"The margin is not monotone in {names}, so each sample searches its cell, at up to "
            f"{self._search.cost * self._limit.cost} model calls."
        )

    def _typical(self, estimate: ProbabilityEstimate) -> Array:
        """Failures, drawn by their weights at the upper bound."""
        sample, theta = estimate.part.sample, estimate.bounds["upper"].theta
        logs = Weights(estimate.structure.blocks, sample).at(theta[None])[0]
        return sample.points[
            np.argsort(logs + self._attempt.rng.gumbel(size=len(logs)))[-_ANCHORS:]
        ]

    def _bounds(self) -> tuple[dict[str, ProbabilityEstimate], list[str]]:
        density, rng, found = self._attempt.density, self._attempt.rng, {}
        if self._spanning is None:
            self._verify(
                density.physical(1.5 * rng.standard_normal((_FIRST_ANCHORS, density.dimension)))
            )
        for _ in range(_ATTEMPTS):
            for step, (side, (sign, _)) in enumerate(_SIDES.items()):
                found[side] = self._run(
                    replace(self._search, sign=sign), (0.35 * step, 0.35 * (step + 1))
                )
            anchors = np.vstack([self._typical(own) for own in found.values()])
            if self._spanning is not None or self._verify(anchors):
                return found, []
        return found, [
            "the bounds cannot be trusted: the margin is less monotone than each run took it for."
        ]

    def _pins(self) -> list[list[float]]:
        """For each box: its input, and the lower and the upper bound, each with its error."""
        rows, cells = [], self._search.cells
        for step, variable in enumerate(cells):
            span = 0.7 + 0.3 * step / len(cells), 0.7 + 0.3 * (step + 1) / len(cells)
            search = replace(self._search, pinned=variable)
            upper = self._run(search, span)
            lower = self._run(replace(search, sign=-1), span) if len(cells) > 1 else upper
            if self._control.reason and self._spanning is None:
                break
            ends = lower.bounds["lower"], upper.bounds["upper"]
            rows.append([variable, *(number for own in ends for number in (own.value, own.error))])
        return rows

    def record(self) -> Record:
        found, doubts = self._bounds()
        doubts += shortcomings(self._control, 0)
        pins = self._pins() if len(found["upper"].part.sample) else []
        self._control.whole, calls, members = (0.0, 1.0), self._control.calls, []
        for side in ("lower", "upper"):
            own = found[side].record
            subject = {**own.subject, "event": f"{_SIDES[side][1]} {own.subject['event']}"}
            facts = {**own.facts, **({} if self._spanning is None else {"on_kriging": True})}
            members.append(replace(own, subject=subject, facts=facts, calls=calls))
        notes = [self._cost()] if self._search.searched else []
        if self._spanning is None and not notes and not doubts:
            notes.append("Sweeps showed the margin to be monotone in each free input.")
        # It is common, and no fault, that no cell fails throughout.
        judged = [
            own
            for side, own in zip(("lower", "upper"), members)
            if side == "upper" or len(found[side].part.sample)
        ]
        record = replace(
            self._blank,
            kind="ProbabilityBoxResult",
            parts=[],
            calls=calls,
            members=tuple(members),
            converged=not doubts and all(own.converged for own in judged),
            warnings=list(dict.fromkeys([*doubts, *(w for own in judged for w in own.warnings)])),
            facts={**self._blank.facts, "pins": pins, "notes": notes},
        )
        return record if self._spanning is None else self._spanning.story().annotated(record)

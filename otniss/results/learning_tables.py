"""The table of what is worth learning."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array
from .._caveats import announce
from ..drawing import plots, summary
from ..estimation.bounds import SIDES, ParametricEstimate
from ..estimation.envelopes import pinned_bounds
from ..inputs.from_sample import ends_after
from ..model.control import watched
from .tables import Table

_COLUMNS = ["pinned_at", "lower", "upper", "upper_fall", "width_fall", "least_upper"]
_READING = "A measurement may leave the upper bound as it is; the last column is the best case."

_AGREEING = (
    "This assumes that the new tests agree with those so far; they may not. The last column is "
    "for endless such tests."
)


def _short(value: float) -> str:
    return f"{value:.3e}" if 0 < abs(value) < 0.01 else f"{value:.4g}"


def pinned_rows(lower: ParametricEstimate, upper: ParametricEstimate, pins: Array) -> Array:
    """As a `LearningTable` takes them. It warns of the first row that a fit does not support."""
    found = pinned_bounds(lower, upper, pins)
    caveats = [
        caveat
        for name, row in zip(upper.space.names, found)
        for side, bound in (("upper", row.upper), ("lower", row.lower))
        for caveat in upper.verdict(bound, f"with {name} pinned, the {side} bound")
    ]
    announce(caveats[: bool(upper.quantity.stationed)])
    rows = [[v, a.value, b.value, least, a.error, b.error] for v, a, b, least in found]
    return np.reshape(rows, (-1, 6))


def tests_table(
    lower: ParametricEstimate, upper: ParametricEstimate, theta: Any, tests: Any
) -> LearningTable:
    tests, inputs, rows = _checks.count(tests, "tests"), upper.record.inputs, []
    if theta is not None:
        raise ValueError("give theta or tests, not both: more tests close in on the best fit")
    if not inputs.data:
        inputs.refuse_cells("a table of more tests", "as its band would need a new run")
        raise ValueError(
            "no input was fitted to data, so nothing says what more tests would find: make the "
            "box with ImpreciseDistribution.FromSample"
        )
    for name, data in watched(list(inputs.data.items()), "adding tests to each input"):
        ends = ends_after(inputs, upper.space, [name], tests)
        which = f"after {tests} more tests of {name}, the"
        low, high = (
            run.side_within(side, *ends, which) for side, run in zip(SIDES, (lower, upper))
        )
        ends = ends_after(inputs, upper.space, [name], math.inf)
        limit = upper.side_within("upper", *ends, f"after endless tests of {name}, the")
        least = min(limit.value, high.value)
        rows.append([len(data) + tests, low.value, high.value, least, low.error, high.error])
    # Rows and today's bounds are compared on one estimate, which a bound's own run is not.
    today = np.ravel(
        [run.values(run.bounds[side].theta[None]) for side, run in zip(SIDES, (lower, upper))]
    )
    return LearningTable(
        upper.name, list(inputs.data), np.array(rows), today, {}, tests, upper.bounds["upper"].value
    )


class LearningTable(Table):
    """How far the bounds close in if each parameter is pinned down, best first.

    The falls are shares of today's upper bound and width. What a measurement will find is not
    known: it may leave the upper bound as it is, and at best brings it to ``least_upper``.
    The columns are pinned_at, lower, upper, upper_fall, width_fall and least_upper. A
    :class:`ProbabilityBox` has NaN in the first and the last.

    With ``tests=``, a row is an input that has data. The first column is then ``tests``, their
    number in all, and ``least_upper`` is what endless tests that agree would give.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> from otniss.usecases import Parabola
    >>> ot.RandomGenerator.SetSeed(0)
    >>> case = Parabola()
    >>> algo = otniss.GlobalImpreciseLineSampling(case.event, case.box)
    >>> algo.run()
    >>> algo.getResult().getLearningTable().getDescription()[0]
    'x1.sigma'
    """

    _errors: Array | None = None
    _tests = 0
    _own_upper: float | None = None

    def __init__(
        self,
        name: str,
        parameters: list[str],
        pinned: Array,
        today: Array,
        labels: Mapping[str, str],
        tests: int = 0,
        stated: float | None = None,
    ) -> None:
        """`pinned` has a row for each parameter: the value, both bounds, the least upper one, and
        the errors of both bounds. `labels` stand for the values that are no numbers. `stated` is
        the result's upper bound, which a run of its own may have moved from `today`."""
        if stated is not None and not math.isclose(stated, today[1], rel_tol=1e-3):
            self._own_upper = float(today[1])
        value, lower, upper, least = pinned[:, :4].T
        upper_fall = (today[1] - upper) / (abs(today[1]) or 1.0)
        width = today[1] - today[0]
        width_fall = 1 - (upper - lower) / width if width else np.zeros(len(upper))
        order = np.argsort(upper, kind="stable")
        falls = np.maximum([upper_fall, width_fall], 0)
        table, rows = (
            np.column_stack([value, lower, upper, *falls, least]),
            [parameters[i] for i in order],
        )
        words = {(row, 0): labels[index] for row, index in enumerate(rows) if index in labels}
        corner, first = ("input", "tests") if tests else ("parameter", _COLUMNS[0])
        super().__init__(corner, rows, [first, *_COLUMNS[1:]], table[order], words)
        self._name, self._errors, self._tests = name, pinned[order, 4:], tests

    def draw(self) -> ot.Graph:
        """Draw the two falls of each parameter."""
        series = {"upper bound": (self._table[:, 3],), "width": (self._table[:, 4],)}
        step = f"{self._tests} more tests do" if self._tests else "pinning a parameter does"
        title = f"What {step} to the bounds of {self._name}"
        return plots.bars(title, "relative fall", self._rows, series)

    def _blocks(self) -> list[summary.Block]:
        family = any(name.endswith(".family") for name in self._rows)
        notes = [_READING] + ["A family is pinned at the first, unless you name another."] * family
        notes = [_AGREEING] if self._tests else notes
        if self._own_upper is not None:
            notes.append(
                f"The falls are from {_short(self._own_upper)}, which is the upper bound by the "
                "sample of these rows. It differs from the result's own by their errors."
            )
        step = (
            f"after {self._tests} more tests of one input"
            if self._tests
            else "with one parameter pinned"
        )
        header = [
            self._corner,
            self._columns[0].replace("_", " "),
            "lower",
            "upper",
            "upper falls",
            "width falls",
            "upper at best",
        ]
        rows = [
            [
                name,
                self._words.get((i, 0), f"{row[0]:.4g}"),
                *(f"{v:.4g}" for v in row[1:3] if self._errors is None),
                *map(summary.figure, row[1:3], () if self._errors is None else self._errors[i]),
                f"{row[3]:.0%}",
                f"{row[4]:.0%}",
                "" if np.isnan(row[5]) else _short(row[5]),
            ]
            for i, (name, row) in enumerate(zip(self._rows, self._table))
        ]
        return [summary.Block(f"Bounds of {self._name} {step}", header, rows, notes)]

"""Runs at a design until it rests on them: the fit proposes, and a run decides."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._caveats import OF_OTHER_POINTS, concerning, located
from ..._typing import Array
from ...densities.density import Local
from ...estimation.bounds import ProbabilityEstimate
from ...estimation.design import Designer, Wish
from ...estimation.estimate import Estimate
from ...estimation.record import Record, combined
from ...estimation.search import UPPER
from ..exploration import Exploration
from ..problem import Analysis, Problem

#: The size of each run in turn, over that of the first analysis.
_SIZES = (1, 1, 2, 2, 4, 4)
#: A design is confirmed once the exact one is known to lie within this share of its values.
_PRECISION = 0.009
#: The places that each round may explore, for each constant that is not designed.
_PLACES = 10


def at_the_design(analysis: Analysis, earlier: Record, wish: Wish, problem: Problem) -> Record:
    """The history's "design" holds the values that the last run has confirmed, if it has."""
    history = {name: table for name, table in earlier.history.items() if name != "design"}
    record, last = replace(earlier, history=history), np.empty(0)
    exploration = Exploration.resumed(problem, earlier) if "guide" in earlier.history else None
    for step, factor in enumerate((*_SIZES, 0)):
        designer = Designer(ProbabilityEstimate(record), wish)
        there = designer.at(last) if len(last) else None
        there = there if there and designer.meets(there) else None
        # A surrogate's doubt is no noise that further runs would lessen.
        done = there and (designer.slack(there) < _PRECISION or (record.on_kriging and step > 1))
        found = there if done else designer.best()
        if there and found and (done or designer.same(found, there)):
            return replace(record, history={**record.history, "design": last})
        if not factor or problem.control.reason or not found or found.interval()[0] > wish.target:
            break
        with problem.control.phase(step / (step + 1), (step + 1) / (step + 2)):
            sized = replace(problem, size=factor * problem.size, sides=("upper",))
            record = _with_a_run(analysis, record, found, sized)
            if exploration is not None:
                record = _explored(exploration, record, found.theta, wish)
        last = found.theta[wish.indices]
    return record


def _with_a_run(analysis: Analysis, record: Record, design: Estimate, problem: Problem) -> Record:
    theta, indices = design.theta, record.stationed
    if indices:
        there = replace(problem.at_station(indices, theta[indices]), aims={"upper": theta})
        run = problem.from_station(analysis(there), indices, theta[indices])
    else:
        density = Local(problem.inputs.structure, theta)
        run = analysis(replace(problem, density=density, expected=design.value))
    if not run.has_sample and (problem.control.reason or not indices):
        return record
    said = [c for c in concerning(["upper"], run.caveats) if c.kind not in OF_OTHER_POINTS]
    caveats = located("at the design", said) if run.has_sample else []
    converged = run.converged or not run.has_sample
    return combined([record, replace(run, caveats=caveats, converged=converged, refined={})])


def _explored(exploration: Exploration, record: Record, theta: Array, wish: Wish) -> Record:
    """The worst values of the other constants may be different ones at this design."""
    space, indices = record.inputs.space, record.stationed
    t, held = (theta - space.low)[indices] / space.width[indices], np.isin(indices, wish.indices)
    exploration.learn_from(t, record.parts[-1])
    exploration.allow(_PLACES * int((~held).sum()))
    exploration.refine(np.where(held, t, 0), np.where(held, t, 1), (UPPER,))
    found = exploration.history()
    return record.mapped(lambda inner: replace(inner, history={**inner.history, **found}))


def after_the_run(analysis: Analysis, earlier: Record, problem: Problem) -> Record:
    """What the first run had counted still counts."""

    def added(new: Record, old: Record) -> Record:
        return replace(
            new,
            undefined_calls=new.undefined_calls + old.undefined_calls,
            members=tuple(map(added, new.members, old.members)),
            edges={side: added(edge, old.edges[side]) for side, edge in new.edges.items()},
        )

    record = added(analysis(problem), earlier)
    streams = earlier.streams + problem.blank.streams
    return replace(
        record, calls=record.calls - record.earlier_calls + earlier.calls, streams=streams
    )

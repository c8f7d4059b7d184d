"""FORM at the corners of the box, beside otniss: on the named problems, and with ``generated`` on
100 generated ones. FORM starts from the mean with Abdo and Rackwitz's solver, and then with COBYLA
if that fails. Corners at which both fail are left out."""

import itertools
import os
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import openturns as ot

from otniss.model.events import parse, tree_of
from tests.generated import fresh
from tests.oracles import event_of
from tests.support import SUBSET, ends, form, solve

from ._tools import over_seeds, percent, row, timed
from .accuracy import CASES

#: An upper bound is wrong if it is off by over this factor.
WRONG = 1.25


def _at(event, inputs):
    """Pf and the calls; NaN if FORM fails. A union or an intersection goes in as one function."""
    event = event if isinstance(tree_of(parse(event)), int) else event.asComposedEvent()
    function, calls = event.getFunction(), []

    def counted(x):
        calls.append(len(x))
        return function(x)

    model = ot.PythonFunction(inputs.getDimension(), 1, func_sample=counted)
    steps = 1e-5 * inputs.getStandardDeviation()
    model.setGradient(ot.NonCenteredFiniteDifferenceGradient(steps, model.getEvaluation()))
    for solver in (ot.AbdoRackwitz(), ot.Cobyla()):
        try:
            there = event_of(model, inputs, event.getOperator(), event.getThreshold())
            return form(there, inputs, solver).getEventProbability(), sum(calls)
        except (RuntimeError, TypeError, ValueError):
            continue
    return np.nan, sum(calls)


def at_corners(case):
    """The upper bound over the exact one, and the calls."""
    ot.Log.Show(ot.Log.NONE)
    corners = itertools.product(*ends(case.box.getParameterRange()).reshape(2, -1).T)
    values, calls = np.transpose([_at(case.event, case.box.getDistribution(c)) for c in corners])
    return np.fmax.reduce(values) / case.exact["upper"], calls.sum()


def _by_otniss(case):
    result = solve(SUBSET, case)
    return (
        result.getUpperBound().getValue() / case.exact["upper"],
        result.getCallsNumber(),
        bool(result.getWarnings()),
    )


def _named(name):
    return _by_otniss(CASES[name]())


def _generated(seed):
    ot.RandomGenerator.SetSeed(seed)
    ratio, calls = at_corners(case := fresh(seed))
    return [ratio, calls, np.isnan(ratio)], _by_otniss(case)


def named():
    row("Problem", "FORM over exact", "Its calls", "Its seconds", "otniss over exact", "Its calls")
    for name, make in CASES.items():
        seconds, (ratio, calls) = timed(lambda make=make: at_corners(make()))
        own, cost, _ = np.median(over_seeds(5, _named, name), axis=0)
        row(
            name,
            "fails" if np.isnan(ratio) else f"{ratio:.2f}",
            f"{calls:,.0f}",
            f"{seconds:.2f}",
            f"{own:.2f}",
            f"{cost:,.0f}",
        )


def generated():
    row(
        "Method",
        "Within a factor of 1.25",
        "Too high",
        "Too low",
        "Too low by over 2",
        "Warned or failed",
        "Calls",
    )
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        tables = np.array(list(pool.map(_generated, range(80_000, 80_100))), float).swapaxes(0, 1)
    for name, (ratios, calls, warned) in zip(
        ("FORM at the corners", "subset simulation"), tables.swapaxes(1, 2)
    ):
        ratios = np.where(warned, np.nan, ratios)
        shares = (
            (ratios >= 1 / WRONG) & (ratios <= WRONG),
            ratios > WRONG,
            ratios < 1 / WRONG,
            ratios < 0.5,
            warned,
        )
        row(name, *(percent(np.mean(share)) for share in shares), f"{np.median(calls):,.0f}")


if __name__ == "__main__":
    generated() if sys.argv[1:] == ["generated"] else named()

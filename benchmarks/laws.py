"""Subset simulation on each kind of law: its errors, and its time over that with normal inputs.

The time covers building the box, the run, both bounds and the indices. The last row is the time to
load a result with 1,000 parameters over that of its run.
"""

import tempfile
from pathlib import Path

import numpy as np
import openturns as ot

import otniss
from tests import hard_laws
from tests.oracles import event_of
from tests.support import SUBSET, run

from ._tools import bound_errors, percent, row, timed

SEEDS = 5


def analysis(case, parameters):
    inputs = case.event.getAntecedent().getDistribution()
    result = run(SUBSET, case.event, otniss.ImpreciseDistribution(inputs, parameters))
    result.getFirstOrderIndices()
    return result


def trial(case):
    return timed(lambda: analysis(case, case.parameters))


def loading():
    inputs = ot.Normal(500)
    parameters = {
        f"X{i}.{n}": r
        for i in range(500)
        for n, r in (("mu", (-0.01, 0.01)), ("sigma", (0.99, 1.01)))
    }
    model = ot.LinearFunction([0.0] * 500, [3 * 500**0.5], ot.Matrix([[-1.0] * 500]))
    event, box = event_of(model, inputs), otniss.ImpreciseDistribution(inputs, parameters)
    seconds, result = timed(lambda: run(SUBSET, event, box))
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder, "result"))
        return timed(lambda: otniss.load(path))[0] / seconds


if __name__ == "__main__":
    row("Law", "Time", "Lower", "Upper", "Warned")
    plain = hard_laws.normal()
    for make in hard_laws.MARGINALS + hard_laws.JOINT:
        case, rows = make(), []
        for seed in range(SEEDS):
            ot.RandomGenerator.SetSeed(seed)
            (seconds, result), baseline = trial(case), trial(plain)[0]
            rows.append(
                [seconds / baseline, *bound_errors(result, case.exact), bool(result.getWarnings())]
            )
        ratio, lower, upper, _ = np.median(rows, axis=0)
        warned = f"{sum(own[3] for own in rows)} of {SEEDS}"
        row(make.__name__.replace("_", " "), f"{ratio:.1f}", percent(lower), percent(upper), warned)
    row("loading 1,000 parameters", f"{loading():.3f}", "", "", "")

"""Rival families and free probability boxes; with the argument `coverage`, boxes from 15 points."""

import sys
import warnings
from functools import partial

import numpy as np
import openturns as ot

from otniss import AdaptiveKriging, ImpreciseDistribution
from tests import open_families as cases
from tests.larger import undamped_oscillator
from tests.support import LINES, SUBSET, ends, run, solve

from ._tools import NAMES, bound_errors, over_seeds, percent, row

FAMILIES = ["Gumbel", "LogNormal", "WeibullMin"]
#: The problem, and a plainer one to count calls against.
PROBLEMS = {
    "three rivals": (cases.rival_loads, partial(cases.rival_loads, ["Gumbel"])),
    "free, monotone": (cases.free_load, partial(cases.strength_and_load, {"S.mu": (4.5, 5.5)})),
    "free, worst inside the cell": (cases.resonance, None),
    "free oscillator": (cases.free_oscillator, undamped_oscillator),
}


def trial(name, algorithm, kriging):
    warnings.filterwarnings("ignore", "The margin is not monotonic")
    settings, (make, plain) = {"Kriging": AdaptiveKriging() if kriging else None}, PROBLEMS[name]
    result = solve(algorithm, case := make(), **settings)
    calls = np.nan if plain is None else solve(algorithm, plain(), **settings).getCallsNumber()
    return [*bound_errors(result, case.exact), result.getCallsNumber(), calls]


def holds(family):
    """With all three families, and with each alone."""
    law, event = cases.load(family), cases.free_load().event
    data, exact, found = {"S": law.getSample(15)}, cases.exceedance(law, 10.5), []
    for factories in (cases.FACTORIES, *cases.FACTORIES):
        try:
            box = ImpreciseDistribution.FromSample(
                data, {"R": ot.Normal(10.5, 1.0), "S": factories}
            )
        except ValueError:
            found.append(False)
        else:
            low, high = ends(run(LINES, event, box, 64).getBounds())
            found.append(low <= exact <= high)
    return found


if __name__ == "__main__" and sys.argv[1:] == ["coverage"]:
    row("True family", "All three offered", *(f"{own} alone" for own in FAMILIES))
    for family in FAMILIES:
        row(family, *map(percent, over_seeds(300, holds, family).mean(axis=0)))
elif __name__ == "__main__":
    row("Problem", "Algorithm", "Lower bound", "Upper bound", "Calls", "Calls of the plain run")
    for name in PROBLEMS:
        for algorithm in (LINES, SUBSET):
            kriging = name == "free oscillator"
            lower, upper, *calls = np.median(
                over_seeds(10, trial, name, algorithm, kriging), axis=0
            )
            counts = (f"{own:.0f}".replace("nan", "") for own in calls)
            row(
                name,
                NAMES[algorithm] + " on Kriging" * kriging,
                percent(lower),
                percent(upper),
                *counts,
            )

"""The ratio example, against its 20 exact ratios: medians over 10 seeds."""

import numpy as np

from otniss import AdaptiveKriging, usecases
from tests.support import IMPORTANCE, solve

from ._tools import NAMES, over_seeds, row

REFERENCE = [1, 1, 1]
RUNS = [
    (IMPORTANCE, 1000, {}),
    (IMPORTANCE, 1000, {"Truncation": True}),
    (IMPORTANCE, 1400, {"Truncation": True}),
    (IMPORTANCE, 1000, {"ExpansionPoint": REFERENCE}),
    (IMPORTANCE, 1000, {"ExpansionPoint": REFERENCE, "Truncation": True}),
    (IMPORTANCE, None, {"Kriging": AdaptiveKriging()}),
]


def trial(algorithm, size, settings):
    case = usecases.RatioExample()
    result, errors = solve(algorithm, case, size, **settings), []
    for names, exact in case.exact["ratios"].items():
        ratio = result.getRatioFunction(REFERENCE, names.split(","))
        values = [ratio([v] * ratio.getInputDimension())[0] for v in case.exact["variances"]]
        errors += abs(np.array(values) - exact).tolist()
    changes = [result.computeRequiredChange(REFERENCE, n, 0.2)[0] for n in (["v1"], ["v1", "v3"])]
    return [result.getCallsNumber(), *changes, max(errors), *errors]


if __name__ == "__main__":
    row(
        "Algorithm",
        "Size",
        "Calls",
        "v1 for a cut of 80 %",
        "v1 and v3",
        "Worst of a run",
        "Worst ratio",
    )
    for algorithm, size, settings in RUNS:
        calls, *medians = np.median(over_seeds(10, trial, algorithm, size, settings), axis=0)
        words = {"ExpansionPoint": "local", "Truncation": "truncated", "Kriging": "Kriging"}
        name = ", ".join([NAMES[algorithm], *map(words.get, settings)])
        row(name, size, f"{calls:.0f}", *(f"{v:.3f}" for v in (*medians[:3], max(medians[3:]))))

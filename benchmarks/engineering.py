"""The engineering models on Kriging, beside plain OpenTURNS at the θ of each bound."""

import numpy as np
import openturns as ot

from otniss import AdaptiveKriging, usecases
from tests.support import SUBSET, solve
from tests.usecases.test_engineering import plain_estimate

from ._tools import over_seeds, row

MODELS = [usecases.TenBar, usecases.Dam, usecases.WingBox, usecases.FlutterWing]


def trial(model):
    result = solve(SUBSET, model(), Kriging=AdaptiveKriging())
    lower, upper = result.getLowerBound(), result.getUpperBound()
    figures = [result.getCallsNumber(), result.hasConverged(), lower.getValue(), upper.getValue()]
    return [*figures, *lower.getPoint(), *upper.getPoint()]


if __name__ == "__main__":
    row("Model", "Calls", "Converged", "Lower", "OpenTURNS there", "Upper", "OpenTURNS there")
    for model in MODELS:
        table = over_seeds(10, trial, model)
        medians, cells = np.median(table, axis=0), []
        ot.RandomGenerator.SetSeed(0)
        for value, theta in zip(medians[2:4], np.split(medians[4:], 2)):
            estimate, error = plain_estimate(model(), theta, 30_000)
            cells += [f"{value:.2e}", f"{estimate:.2e} ± {100 * error / estimate:.0f} %"]
        calls = f"{medians[0]:g} ({table[:, 0].max():g})"
        row(model.__name__, calls, f"{table[:, 1].sum():.0f} of 10", *cells)

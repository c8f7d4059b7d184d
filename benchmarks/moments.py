"""The largest error of a first- or second-order index of the toy moments: medians over 10 seeds."""

import numpy as np

from otniss import ImpreciseMomentSimulation, usecases
from tests.support import run

from ._tools import figure, over_seeds, row

SAMPLINGS = {
    "predictive, RS": {},
    "local, cut": {"ExpansionPoint": [0, 0, 1, 1]},
    "joint, RS": {"Sampling": "joint"},
}


def trial(settings):
    case, prefix = usecases.ToyCase(1), "cut_" if "ExpansionPoint" in settings else ""
    result = run(ImpreciseMomentSimulation, case.model, case.box, 5000, **settings)
    errors = []
    for moment, key in ((result.getMean(), "mean"), (result.getRawMoment(2), "second_moment")):
        pairs = np.array(moment.getSecondOrderIndices())[np.triu_indices(4, 1)]
        exact = case.exact[key][f"{prefix}first"] + case.exact[key][f"{prefix}second"]
        errors.append(abs(np.r_[moment.getFirstOrderIndices(), pairs] - exact).max())
    return errors


if __name__ == "__main__":
    row("Sampling", "Mean", "Second moment")
    for name, settings in SAMPLINGS.items():
        row(name, *map(figure, np.median(over_seeds(10, trial, settings), axis=0)))

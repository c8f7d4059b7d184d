"""Subset simulation on the default Kriging, for larger models, systems and noise.

Each cell is the median over the seeds, with the worst in brackets. The time is that of a run and
its bounds, over that of a plain subset analysis with the same seed. Arguments choose rows by the
start of their names.
"""

import sys
from unittest.mock import patch

import numpy as np

from otniss import AdaptiveKriging, usecases
from otniss.learning.calls import Calls
from tests import larger
from tests.support import SUBSET, ends, solve

from ._tools import bound_errors, over_seeds, percent, row, timed

#: The problem, its seeds, and the size of a batch.
ROWS = {
    "four-branch, as members": (larger.four_branches, 10, 1),
    "parallel system, as members": (larger.parallel_members, 10, 1),
    "noisy": (larger.noisy, 10, 1),
    "23-bar truss": (usecases.TwentyThreeBar, 50, 1),
    "23-bar truss, in batches of 8": (usecases.TwentyThreeBar, 10, 8),
    "60 inputs": (larger.few_that_matter, 10, 1),
    "sum of 100": (larger.lognormal_sum, 10, 1),
    "damped oscillator": (usecases.DampedOscillator, 20, 1),
}


def trial(name):
    make, _, batch = ROWS[name]
    case, kriging = make(), AdaptiveKriging()
    kriging.setBatchSize(batch)
    with patch.object(Calls, "add", autospec=True, side_effect=Calls.add) as add:
        seconds, result = timed(lambda: solve(SUBSET, case, Kriging=kriging))
    bounds = {"lower": result.getLowerBound(), "upper": result.getUpperBound()}
    limits = {side: ends(bound.getConfidenceInterval()) for side, bound in bounds.items()}
    covered = [low <= case.exact[side] <= high for side, (low, high) in limits.items()]
    plain, _ = timed(lambda: solve(SUBSET, make()).getBounds())
    figures = result.getCallsNumber(), add.call_count, *bound_errors(result, case.exact)
    return [*figures, seconds / plain, result.hasConverged(), bool(result.getWarnings()), *covered]


if __name__ == "__main__":
    columns = "Calls", "Rounds", "Lower bound", "Upper bound", "Time"
    row("Problem", "Seeds", *columns, "Converged", "Warned", "Lower covered", "Upper covered")
    for name, (_, seeds, _) in ROWS.items():
        if name.startswith(tuple(sys.argv[1:]) or ""):
            table = over_seeds(seeds, trial, name).T
            formats = ("{:g}".format, "{:g}".format, percent, percent, "{:.0f}".format)
            cells = [f"{f(np.median(c))} ({f(c.max())})" for f, c in zip(formats, table)]
            row(name, seeds, *cells, *(f"{c.sum():.0f}" for c in table[len(formats) :]))

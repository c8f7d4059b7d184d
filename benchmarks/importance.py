"""Importance factors beside those of ot.FORM, on random resistances against sums of loads."""

import numpy as np
import openturns as ot

import otniss
from tests.oracles import event_of, joint, normal_copula
from tests.support import IMPORTANCE, LINES, SUBSET, form, run

from ._tools import NAMES, over_seeds, percent, row

PROBLEMS = 60


def _load(rng, size):
    cov = rng.uniform(0.08, 0.3)
    kind = (ot.GumbelMuSigma, ot.LogNormalMuSigma, ot.GammaMuSigma)[rng.integers(3)]
    return (
        kind(size, cov * size).getDistribution()
        if rng.random() < 0.7
        else ot.Normal(size, cov * size)
    )


def trial(algorithm, kriging):
    """The largest difference of a factor at the upper bound."""
    rng = np.random.default_rng(int(ot.RandomGenerator.IntegerGenerate(1, 10**9)[0]))
    sizes = rng.dirichlet(np.ones(rng.integers(1, 12)))
    laws = {f"S{i}": _load(rng, size) for i, size in enumerate(sizes)}
    mean = rng.uniform(2, 2.8)
    laws["R"] = ot.LogNormalMuSigma(mean, mean * rng.uniform(0.1, 0.2)).getDistribution()
    inputs = joint(normal_copula(0.2, len(laws)) if rng.random() < 0.3 else None, **laws)
    box = otniss.ImpreciseDistribution(inputs, {"R.mean": (0.95 * mean, 1.05 * mean)})
    margin = " - ".join(list(laws)[::-1])
    result = run(algorithm, event_of(margin, inputs), box, Kriging=kriging)
    there = box.getDistribution(result.getUpperBound().getPoint())
    exact = form(event_of(margin, there), there, ot.AbdoRackwitz()).getImportanceFactors()
    return abs(np.array(result.getImportanceFactors()) - exact).max()


if __name__ == "__main__":
    row("Algorithm", "Median difference", "Largest", "Within 0.05")
    for algorithm, kriging in [
        (SUBSET, None),
        (LINES, None),
        (IMPORTANCE, None),
        (LINES, otniss.AdaptiveKriging()),
    ]:
        found = over_seeds(PROBLEMS, trial, algorithm, kriging)
        name = NAMES[algorithm] + " on Kriging" * bool(kriging)
        row(name, f"{np.median(found):.3f}", f"{found.max():.3f}", percent(np.mean(found <= 0.05)))

"""What setPreviousResult saves, and whether its intervals cover."""

import warnings

import numpy as np
import openturns as ot

import otniss
from otniss import usecases
from tests.simulation.test_continuation import ELSEWHERE, PROBLEM, SIZES, WIDER
from tests.support import SUBSET, ends, run, solve


def widened(case, factor=1.5):
    box = case.box
    low, high = ends(box.getParameterRange())
    reach = factor * (high - low) / 2
    ranges = zip((low + high) / 2 - reach, (low + high) / 2 + reach)
    keys = dict(zip(box.getParameterDescription(), ranges))
    return otniss.ImpreciseDistribution(case.distribution, keys)


def row(label, pairs, exact=None):
    """`pairs` holds, for each seed, the added calls as a share of a fresh run's, and the result."""
    shares, covered = [share for share, _ in pairs], ""
    if exact is not None:
        intervals = [
            (ends(bound.getConfidenceInterval()), exact[side])
            for _, own in pairs
            for bound, side in ((own.getLowerBound(), "lower"), (own.getUpperBound(), "upper"))
        ]
        covered = f"{np.mean([low <= value <= high for (low, high), value in intervals]):.0%}"
    print(f'"{label}",{len(pairs)},{np.median(shares):.0%},{max(shares):.0%},{covered}', flush=True)


def on_kriging(case, seed):
    ot.RandomGenerator.SetSeed(seed)
    settings, box = {"Kriging": otniss.AdaptiveKriging()}, widened(case)
    first, fresh = (run(SUBSET, case.event, own, 20_000, **settings) for own in (case.box, box))
    result = run(SUBSET, case.event, box, 20_000, PreviousResult=first, **settings)
    return (result.getCallsNumber() - first.getCallsNumber()) / fresh.getCallsNumber(), result


def plain(algorithm, problem, factor, seed):
    ot.RandomGenerator.SetSeed(seed)
    first, size = solve(algorithm, PROBLEM, SIZES[algorithm]), factor * SIZES[algorithm]
    result = solve(algorithm, problem, size, PreviousResult=first)
    fresh = solve(algorithm, problem, size).getCallsNumber()
    return (result.getCallsNumber() - first.getCallsNumber()) / fresh, result


if __name__ == "__main__":
    warnings.simplefilter("ignore", otniss.TrustWarning)
    print("Going on to,Seeds,Added calls (median),Added calls (most),Bounds covered")
    for case, name in ((usecases.Rivet(), "rivet"), (usecases.TenBar(), "ten-bar truss")):
        row(f"Kriging, {name}, intervals × 1.5", [on_kriging(case, seed) for seed in range(10)])
    changes = [
        ("twice the size", PROBLEM, 2),
        ("a wider box", WIDER, 1),
        ("a moved box", ELSEWHERE, 1),
    ]
    for algorithm in SIZES:
        for change, problem, factor in changes:
            pairs = [plain(algorithm, problem, factor, seed) for seed in range(30)]
            row(f"{algorithm.__name__}, {change}", pairs, problem.exact)

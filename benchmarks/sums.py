"""Importance and line sampling on generated sums of 10 to 100 skewed loads."""

import sys

import numpy as np

from tests.generated import verdict
from tests.sums import FAMILIES, skewed_sum
from tests.support import IMPORTANCE, LINES, solve

from ._tools import NAMES, over_cases, percent, row


def trial(family, algorithm, seed):
    rng = np.random.default_rng(seed)
    count, probability = round(10 ** rng.uniform(1, 2)), 10 ** rng.uniform(-6, -3)
    case = skewed_sum(family, count, probability, rng.uniform(0.1, 0.6), rng.uniform(0, 2), seed)
    result = solve(algorithm, case)
    warned, covered, _ = verdict(result, case.exact)
    ratio = result.getUpperBound().getValue() / case.exact["upper"]
    return ratio, np.mean(covered), warned, result.getCallsNumber()


def main(first="0", count="30"):
    row("Loads", "Algorithm", "Upper bound over the truth", "Coverage", "Warned", "Calls")
    for family in FAMILIES:
        for algorithm in (IMPORTANCE, LINES):
            seeds = range(int(first), int(first) + int(count))
            ratios, covered, warned, calls = over_cases(seeds, trial, family, algorithm).T
            ratio = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
            shares = percent(covered.mean()), percent(warned.mean())
            row(family, NAMES[algorithm], ratio, *shares, f"{np.median(calls):,.0f}")


if __name__ == "__main__":
    main(*sys.argv[1:])

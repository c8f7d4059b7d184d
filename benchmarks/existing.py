"""Conditions and lifetimes against quadrature: ``existing conditions`` or ``existing lives``."""

import sys

import numpy as np

import otniss
from tests.existing import conditions, lives
from tests.support import IMPORTANCE, LINES, SUBSET, ends, solve

from ._tools import NAMES, over_seeds, percent, row

CONDITIONS, LIVES = conditions(), lives()
WAYS = [(SUBSET, False), (LINES, False), (IMPORTANCE, False), (SUBSET, True)]


def _judged(result, exact):
    """The worse relative error of the two bounds, and the share of their intervals that cover."""
    bounds = {"lower": result.getLowerBound(), "upper": result.getUpperBound()}
    limits = {side: ends(bound.getConfidenceInterval()) for side, bound in bounds.items()}
    return (
        max(abs(bound.getValue() / exact[side] - 1) for side, bound in bounds.items()),
        np.mean([low <= exact[side] <= high for side, (low, high) in limits.items()]),
    )


def _kriging(wanted):
    return otniss.AdaptiveKriging() if wanted else None


def _conditioned(name, algorithm, kriging):
    case = CONDITIONS[name]
    result = solve(algorithm, case, Condition=case.given, Kriging=_kriging(kriging))
    calls = result.getCallsNumber() / (1 if kriging else solve(algorithm, case).getCallsNumber())
    return *_judged(result, case.exact), bool(result.getWarnings()), calls


def _lived(name, kriging):
    case = LIVES[name]
    result, last = solve(SUBSET, case, Kriging=_kriging(kriging)), len(case.times)
    times = np.unique(np.r_[5, 7, np.arange(10, last, 5), last])
    errors, covers = np.transpose(
        [
            _judged(result.getResultAtTime(t), {k: v[t - 1] for k, v in case.by_time.items()})
            for t in times
        ]
    )
    periods = [
        _judged(result.getPeriodResult(t), {k: v[t - 1] for k, v in case.by_period.items()})[1]
        for t in (1, last // 2, last)
    ]
    short = case.life(case.target) - result.computeServiceLife(case.target)
    return errors.max(), covers.mean(), np.mean(periods), short, result.getCallsNumber()


def of_conditions(seeds):
    row("Condition", "Algorithm", "Worse bound", "Within 10 %", "Coverage", "Warned", "Calls")
    for name in CONDITIONS:
        for algorithm, kriging in WAYS:
            errors, covers, warned, calls = over_seeds(
                seeds // (1 + kriging), _conditioned, name, algorithm, kriging
            ).T
            cost = f"{np.median(calls):.0f}" if kriging else f"{np.median(calls):.1f} plain runs"
            trusted = percent(covers[warned == 0].mean()) if (warned == 0).any() else ""
            shares = (
                percent(np.median(errors)),
                percent(np.mean(errors < 0.1)),
                trusted,
                percent(warned.mean()),
            )
            row(name, NAMES[algorithm] + " on Kriging" * kriging, *shares, cost)


def of_lives(seeds):
    row(
        "Lifetime",
        "Kriging",
        "Worst bound",
        "Within 10 %",
        "Coverage",
        "Of periods",
        "Periods short",
        "Calls",
    )
    for name in LIVES:
        for kriging in (False, True):
            errors, covers, periods, short, calls = over_seeds(seeds, _lived, name, kriging).T
            shares = np.median(errors), np.mean(errors < 0.1), covers.mean(), periods.mean()
            spans = (
                f"{short.min():.0f} to {short.max():.0f}",
                f"{np.median(calls):,.0f} ({calls.max():,.0f})",
            )
            row(name, "yes" if kriging else "no", *map(percent, shares), *spans)


if __name__ == "__main__":
    study, seeds = {"conditions": (of_conditions, 40), "lives": (of_lives, 20)}[sys.argv[1]]
    study(int(sys.argv[2]) if sys.argv[2:] else seeds)

"""Conditions and lifetimes against quadrature.

``existing conditions`` and ``existing lives`` repeat named problems over seeds. With a first seed
and a count, as in ``existing lives 500 60``, they run once on each of so many generated problems.
"""

import sys

import numpy as np

import otniss
from tests.existing import conditions, lives
from tests.support import IMPORTANCE, LINES, SUBSET, ends, solve

from . import existing_shapes
from ._tools import NAMES, over_cases, percent, row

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


def _conditioned(algorithm, kriging, name):
    """`name` may be the seed of a generated problem."""
    case = CONDITIONS[name] if name in CONDITIONS else existing_shapes.condition(name)
    result = solve(algorithm, case, Condition=case.given, Kriging=_kriging(kriging))
    calls = result.getCallsNumber() / (1 if kriging else solve(algorithm, case).getCallsNumber())
    return *_judged(result, case.exact), bool(result.getWarnings()), calls


def _lived(kriging, name):
    case = LIVES[name] if name in LIVES else existing_shapes.life(name)
    result, last = solve(SUBSET, case, Kriging=_kriging(kriging)), len(case.times)
    times = np.unique(np.linspace(5, last, 12).round().astype(int))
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
    warned, calls = bool(result.getWarnings()), result.getCallsNumber()
    return errors.max(), covers.mean(), np.mean(periods), warned, short, calls


def _shares(errors, warned, *covers):
    trusted = [percent(own[warned == 0].mean()) if (warned == 0).any() else "" for own in covers]
    return (
        *map(percent, (np.median(errors), np.mean(errors < 0.1))),
        *trusted,
        percent(warned.mean()),
    )


def of_conditions(groups):
    row("Condition", "Algorithm", "Worse bound", "Within 10 %", "Coverage", "Warned", "Calls")
    for title, names in groups.items():
        for algorithm, kriging in WAYS:
            some = names[: len(names) // (1 + kriging)]
            errors, covers, warned, calls = over_cases(some, _conditioned, algorithm, kriging).T
            cost = f"{np.median(calls):.0f}" if kriging else f"{np.median(calls):.1f} plain runs"
            way = NAMES[algorithm] + " on Kriging" * kriging
            row(title, way, *_shares(errors, warned, covers), cost)


def of_lives(groups):
    shares = "Worst bound", "Within 10 %", "Coverage", "Of periods", "Warned"
    row("Lifetime", "Kriging", *shares, "Periods short", "Calls")
    for title, names in groups.items():
        for kriging in (False, True):
            errors, covers, periods, warned, short, calls = over_cases(names, _lived, kriging).T
            row(
                title,
                "yes" if kriging else "no",
                *_shares(errors, warned, covers, periods),
                f"{short.min():.0f} to {short.max():.0f}",
                f"{np.median(calls):,.0f} ({calls.max():,.0f})",
            )


def main(study, first=None, count=None):
    if first is None:
        named, seeds = (CONDITIONS, 40) if study == "conditions" else (LIVES, 10)
        groups = {name: [name] * seeds for name in named}
    else:
        kinds = existing_shapes.CONDITIONS if study == "conditions" else existing_shapes.COURSES
        seeds = range(int(first), int(first) + int(count))
        groups = {
            kind: [seed for seed in seeds if kinds[seed % len(kinds)] == kind] for kind in kinds
        }
    {"conditions": of_conditions, "lives": of_lives}[study](groups)


if __name__ == "__main__":
    main(*sys.argv[1:])

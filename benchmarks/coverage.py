"""How often the 95 % intervals hold the truth."""

from functools import cache

import numpy as np
import openturns as ot

from otniss import AdaptiveKriging, ImpreciseMomentSimulation, usecases
from tests import oracles
from tests.inputs import test_from_sample, test_likelihood
from tests.support import ALGORITHMS, IMPORTANCE, LINES, MONTE_CARLO, SUBSET, ends, run, solve

from . import _existing
from ._limits import limit
from ._tools import NAMES, over_cases, over_seeds, percent

PROBLEMS = ["toy case 1", "non-normal", "dependent"]


@cache
def problem_of(name, rare):
    if name == "non-normal":
        return oracles.lognormal_gumbel(30.0 if rare else 22.0)
    return oracles.correlated(5.5 if rare else 3.0) if name == "dependent" else usecases.ToyCase(1)


def mean_of(name):
    """The exact figures of the mean of the margin."""
    problem = problem_of(name, False)
    if name == "toy case 1":
        return problem.exact["mean"]
    means = {
        "non-normal": lambda mu, variation, beta: mu - 15 - np.euler_gamma * beta + 0 * variation,
        "dependent": lambda mu, *others: 3 - mu + 0 * sum(others),
    }
    return oracles.Problem(problem.inputs, problem.parameters, "", means[name]).exact


def trial(algorithm, name, kriging):
    """(estimate, low, high, truth) for the constant, the bounds, and three indices."""
    problem = problem_of(name, algorithm not in (MONTE_CARLO, ImpreciseMomentSimulation))
    if algorithm is ImpreciseMomentSimulation:
        result, exact = (
            run(algorithm, problem.event.getFunction(), problem.box).getMean(),
            mean_of(name),
        )
    else:
        result = solve(algorithm, problem, Kriging=AdaptiveKriging() if kriging else None)
        exact = problem.exact
    rows = [
        [result.getConstant(), *ends(result.getConstantConfidenceInterval()), exact["constant"]]
    ]
    for bound, side in ((result.getLowerBound(), "lower"), (result.getUpperBound(), "upper")):
        rows.append([bound.getValue(), *ends(bound.getConfidenceInterval()), exact[side]])
    table = np.vstack([np.array(result.getIndicesSample())[:3], np.round(exact["first"], 10)]).T
    return [*rows, *table[np.argsort(table[:, 3])[[-1, -2]]], table[-1]]


def cell(estimates, low, high, truth):
    coverage = f"{100 * np.mean((low <= truth) & (truth <= high)):.0f} %"
    needed = 2 * 1.96 * np.sqrt(np.mean((estimates - truth) ** 2))
    return f"{coverage}, {np.mean(high - low) / needed:.2f}" if 0 != truth[0] != 1 else coverage


def _of_algorithms(plan, algorithms, seeds, kriging):
    estimates = "Constant", "Lower", "Upper", "First index", "Second index", "Ignored input"
    yield "Algorithm", "Problem", *estimates
    for algorithm in algorithms:
        for name in plan.some(PROBLEMS):
            table = over_seeds(plan.count(seeds), trial, algorithm, name, kriging)
            *cells, ignored = (cell(*columns) for columns in table.transpose(1, 2, 0))
            yield NAMES.get(algorithm, "mean"), name, *cells, ignored if name == "dependent" else ""


def algorithms(plan):
    return _of_algorithms(plan, [*ALGORITHMS, ImpreciseMomentSimulation], 200, False)


def kriging(plan):
    return _of_algorithms(plan, plan.some([SUBSET, LINES]), 50, True)


GEV, GPD = test_likelihood.GEV, test_likelihood.GPD
#: The small-sample factor was tuned on other shapes.
BY_LIKELIHOOD = {
    "GEV, shape -0.15": (ot.GeneralizedExtremeValue(30.0, 4.0, -0.15), GEV, 0, 0),
    "GEV, shape 0.25": (ot.GeneralizedExtremeValue(900.0, 300.0, 0.25), GEV, 0, 0),
    "Pareto, shape -0.1": (ot.GeneralizedPareto(4.0, -0.1, 20.0), GPD, 0, 0),
    "Pareto, shape 0.3": (ot.GeneralizedPareto(0.01, 0.3, 0.0), GPD, 0, 0),
    "lognormal, 40 % below a limit": (ot.LogNormal(-1.0, 1.2), ot.LogNormalFactory(), 0.4, 0),
    "Weibull, 30 % run-outs": (ot.WeibullMin(2e6, 1.5), ot.WeibullMinFactory(), 0, 0.3),
    "normal, 15 % beyond each": (ot.Normal(5.0, 2.0), ot.NormalFactory(), 0.15, 0.15),
}


def _covers(name, size):
    """A sample that is refused counts as a miss."""
    try:
        return test_likelihood.covers(*BY_LIKELIHOOD[name], size)
    except ValueError:
        return False


def data(plan):
    """How often the box of FromSample holds all the true parameters."""
    yield "Distribution", "10 points", "30 points", "100 points"
    ot.RandomGenerator.SetSeed(0)
    for law, factory in plan.some(test_from_sample.FAMILIES[:4]):
        shares = [
            np.mean(
                [test_from_sample.covers(law, factory, size, 0.95) for _ in range(plan.count(2000))]
            )
            for size in (10, 30)
        ]
        yield law.getClassName(), *map(percent, shares), ""
    for name in plan.some(BY_LIKELIHOOD):
        shares = [over_seeds(plan.count(1000), _covers, name, size).mean() for size in (30, 100)]
        yield name, "", *map(percent, shares)


def _judged(result, exact):
    """The worse relative error of the two bounds, and the share of their intervals that cover."""
    bounds = {"lower": result.getLowerBound(), "upper": result.getUpperBound()}
    limits = {side: ends(bound.getConfidenceInterval()) for side, bound in bounds.items()}
    return (
        max(abs(bound.getValue() / exact[side] - 1) for side, bound in bounds.items()),
        np.mean([low <= exact[side] <= high for side, (low, high) in limits.items()]),
    )


def _kriging(wanted):
    return AdaptiveKriging() if wanted else None


def _conditioned(algorithm, kriging, seed):
    case = _existing.condition(seed)
    result = solve(algorithm, case, Condition=case.given, Kriging=_kriging(kriging))
    calls = result.getCallsNumber() / (1 if kriging else solve(algorithm, case).getCallsNumber())
    return *_judged(result, case.exact), bool(result.getWarnings()), calls


def _lived(kriging, seed):
    case = _existing.life(seed)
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


def _by_kind(kinds, seeds):
    groups = {}
    for seed in seeds:
        groups.setdefault(kinds[seed % len(kinds)], []).append(seed)
    return groups.items()


def conditions(plan):
    yield "Condition", "Algorithm", "Worse bound", "Within 10 %", "Coverage", "Warned", "Calls"
    for kind, seeds in plan.some(_by_kind(_existing.CONDITIONS, plan.seeds(1000, 160))):
        for algorithm in (SUBSET, LINES, IMPORTANCE):
            errors, covers, warned, calls = over_cases(seeds, _conditioned, algorithm, False).T
            cost = f"{np.median(calls):.1f} plain runs"
            yield kind, NAMES[algorithm], *_shares(errors, warned, covers), cost
        half = seeds[: (len(seeds) + 1) // 2]
        errors, covers, warned, calls = over_cases(half, _conditioned, SUBSET, True).T
        yield kind, "subset on Kriging", *_shares(errors, warned, covers), f"{np.median(calls):.0f}"


def lifetimes(plan):
    shares = "Worst bound", "Within 10 %", "Coverage", "Of periods", "Warned"
    yield "Lifetime", "Kriging", *shares, "Periods short", "Calls"
    for kind, seeds in plan.some(_by_kind(_existing.COURSES, plan.seeds(500, 50))):
        for on_kriging in plan.some((False, True)):
            errors, covers, periods, warned, short, calls = over_cases(seeds, _lived, on_kriging).T
            yield (
                kind,
                "yes" if on_kriging else "no",
                *_shares(errors, warned, covers, periods),
                f"{short.min():.0f} to {short.max():.0f}",
                f"{np.median(calls):,.0f} ({calls.max():,.0f})",
            )


STUDIES = [algorithms, kriging, data, limit, conditions, lifetimes]

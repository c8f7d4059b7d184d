"""Constants and designs on generated problems: corners, ridges, kinks, and regions where Pf is 0.

Every other six have waves, steps and saddles instead.
"""

import sys
import warnings
from functools import partial

import numpy as np
import openturns as ot

from otniss import TrustWarning
from tests.constants import Study
from tests.support import LINES, SUBSET, configured, ends

from ._tools import NAMES, in_parallel, percent

MOST_WRONG, LEAST_COVERAGE, LEAST_SAFE = 0.01, 0.92, 0.95
ANSWERS = "bounds", "bounds with one pinned", "a point of drawBounds"


def asked(query, *arguments):
    """Its answer, and whether it warned. A refusal is a warning without an answer."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrustWarning)
        try:
            return query(*arguments), any(own.category is TrustWarning for own in caught)
        except ValueError as refusal:
            assert "no value in the range" in str(refusal)
            return None, True


def judged(result, study, within):
    """Of the two bounds: whether it warned, the share covered, and whether one is wrong."""
    rows = []
    for query, sign in ((result.getLowerBound, -1), (result.getUpperBound, 1)):
        (bound, warned), truth = asked(query, within), study.extreme(sign, within)
        low, high = ends(bound.getConfidenceInterval())
        off = not truth / 1.25 <= bound.getValue() <= truth * 1.25
        rows.append([warned, low <= truth <= high, off and not low <= truth <= high])
    warned, covered, wrong = np.transpose(rows)
    return warned.any() or bool(result.getWarnings()), covered.mean(), wrong.any()


def on_a_curve(result, study, index, rng):
    """The same for the bands of the figure, which has no warning of its own."""
    curves, rows = result._graphs._bounds_along(index), []  # noqa: SLF001
    k = rng.integers(len(curves[0].x))
    for (_, x, values, low, high, *_), sign in zip(curves, (-1, 1)):
        truth = study.extreme(sign, {list(study.parameters)[index]: x[k]})
        covered, off = low[k] <= truth <= high[k], not truth / 1.25 <= values[k] <= truth * 1.25
        rows.append([covered, off and not covered])
    covered, wrong = np.transpose(rows)
    return bool(result.getWarnings()), covered.mean(), wrong.any()


def designed(designer, study):
    """Whether it warned; whether the design meets its target; and how far it is from the exact."""
    exact, target = study.design
    design, warned = asked(designer.computeDesign, "c0", target)
    error = np.nan if design is None else design.getParameterValue("c0") / exact - 1
    return warned, error >= -1e-9, abs(error)


def trial(algorithm, seed):
    study = Study(seed, Study.OTHER_SHAPES if seed // 6 % 2 else Study.SHAPES)
    rng = np.random.default_rng(seed)
    ot.RandomGenerator.SetSeed(seed)
    (algo := configured(algorithm, study.event, study.box)).run()
    result, index = algo.getResult(), rng.integers(len(study.low))
    pinned = {list(study.parameters)[index]: rng.uniform(study.low[index], study.high[index])}
    rows = [judged(result, study, within) for within in (None, pinned)]
    rows.append(on_a_curve(result, study, index, rng))
    rows += [designed(designer, study) for designer in (result, algo)]
    if any(wrong and not warned for warned, _, wrong in rows[:3]):
        print(NAMES[algorithm], seed, study, rows, file=sys.stderr, flush=True)
    return [*rows, [result.getCallsNumber(), algo.getResult().getCallsNumber(), 0]]


def generated(plan):
    yield "Algorithm", "Answer", "Warned", "Confidently wrong", "Coverage", "Within 1 %", "Calls"
    for algorithm in plan.some((SUBSET, LINES)):
        label = NAMES[algorithm]
        *tables, calls = in_parallel(partial(trial, algorithm), plan.seeds(2004, 96)).swapaxes(0, 1)
        calls = [f"{own:.0f}" for own in np.median(calls, axis=0)]
        for name, table, cost in zip(ANSWERS, tables, (calls[0], "", "")):
            trusted = table[table[:, 0] == 0]
            wrong, covered = int(trusted[:, 2].sum()), trusted[:, 1].mean()
            yield label, name, percent(table[:, 0].mean()), wrong, percent(covered), "", cost
            met = wrong <= MOST_WRONG * len(table) and covered >= LEAST_COVERAGE
            plan.require(met, f"constants, {name}, by {label}")
        for name, table, cost in zip(("result", "algorithm"), tables[3:], ("", calls[1])):
            trusted = table[table[:, 0] == 0]
            shares = table[:, 0].mean(), trusted[:, 1].mean(), (table[:, 2] <= 0.01).mean()
            warned, safe, close = map(percent, shares)
            yield label, f"the {name}'s design", warned, "", safe, close, cost
            plan.require(shares[1] >= LEAST_SAFE, f"the {name}'s designs, by {label}")


STUDIES = [generated]

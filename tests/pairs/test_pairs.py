"""Features together."""

import itertools

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from otniss import AdaptiveKriging, Alternatives, ImpreciseDistribution, ProbabilityBox
from tests import open_families
from tests.larger import extremes, system
from tests.oracles import event_of, joint
from tests.pairs.queries import examine, public
from tests.pairs.study import FEATURES, Study
from tests.support import (
    ALGORITHMS,
    IMPORTANCE,
    LINES,
    MONTE_CARLO,
    SUBSET,
    Spy,
    assert_bounds,
    configured,
    doubts_expected,
    ends,
    run,
    solve,
)

#: The pairs that are refused before any call.
REFUSED = [{"rivals", "constraint"}, {"rival copulas", "constraint"}]
REFUSED += [{a, b} for a in ("condition", "lifetime") for b in ("free box", "policy")]
REFUSED_TRIPLE = {"Kriging", "free box", "policy"}
#: Drawing takes most of the time, so each study asks for a share of it.
SLOW_QUERIES = ["exportReport", "drawExceedance", "drawInteraction", "drawMembership", "drawBounds"]
SLOW_QUERIES += ["the_design_of_the_algorithm", "getVerdict", "drawLifetime"]


def covering(most):
    """Few sets of at most so many features, among which every other pair occurs."""
    left, found = [set(pair) for pair in itertools.combinations(FEATURES, 2)], []
    while left := [p for p in left if p not in REFUSED and not any(p <= set(f) for f in found)]:
        chosen = sorted(left[0])
        while len(chosen) < most:
            gains = {
                name: sum(name in pair and pair <= {name, *chosen} for pair in left)
                for name in FEATURES
                if not any(r <= {name, *chosen} for r in [*REFUSED, REFUSED_TRIPLE])
                and name not in chosen
            }
            if not max(gains.values()):
                break
            chosen.append(max(gains, key=gains.get))
        found.append([name for name in FEATURES if name in chosen])
    return found


def studies(sets, *marks):
    return [
        pytest.param(ALGORITHMS[seed % 4], features, seed, id="+".join(features), marks=marks)
        for seed, features in enumerate(sets)
    ]


#: Every feature and every algorithm is in the first few; the slow ones hold every pair.
QUICK = [list(FEATURES)[start:-2:6] for start in range(6)] + [list(FEATURES)[-2:]]


@pytest.mark.parametrize(
    "algorithm, features, seed", studies(QUICK) + studies(covering(5), pytest.mark.slow)
)
def test_every_query_is_right_or_refused_by_name(algorithm, features, seed, tmp_path):
    skipped = [name for i, name in enumerate(SLOW_QUERIES) if (i - seed) % 3]
    refused, faults = examine(Study(algorithm, features, seed, tmp_path), skipped)
    assert not faults and "run" not in refused


@pytest.mark.parametrize("features", [*REFUSED, REFUSED_TRIPLE], ids=lambda f: "+".join(sorted(f)))
def test_a_refusal_names_the_features(features, tmp_path):
    refused, faults = examine(Study(SUBSET, sorted(features), 0, tmp_path))
    assert not faults and list(refused) == ["run"]


@pytest.mark.parametrize("kriging", [None, pytest.param(AdaptiveKriging(), marks=pytest.mark.slow)])
def test_a_constant_turns_the_slope_of_a_free_input(kriging):
    inputs = joint(R=ot.Normal(6.5, 1), A=ot.Normal(), B=ot.Normal(), c=ot.Normal())
    edges = {"A": (2.5, 5.0), "B": (1.5, 4.6)}
    free = {k: ProbabilityBox(*(ot.Normal(m, 0.1) for m in means)) for k, means in edges.items()}
    box = ImpreciseDistribution(inputs, {**free, "c": (-0.5, 1.0)})
    result = run(LINES, event_of("R - c * A - (1 - c) * B", inputs), box, 64, Kriging=kriging)
    worst, best = -0.5 * 2.5 + 1.5 * 4.6, -0.5 * 5.0 + 1.5 * 1.5
    assert_bounds(result, extremes(ndtr((np.array([worst, best]) - 6.5) / 1.025**0.5)), 0.1)


def row_of(table, name):
    return np.array(table.getSample())[list(table.getDescription()).index(name)]


def test_the_best_case_of_a_family_keeps_its_rivals():
    gumbel = ImpreciseDistribution(ot.Gumbel(0.75, 4.5), {"X0.beta": (0.5, 1.0)})
    rivals = Alternatives([ot.Normal(5.0, 1.0), gumbel])
    case = open_families.strength_and_load({"R.mu": (10, 11), "S": rivals})
    result = solve(IMPORTANCE, case, 20_000)
    normal = result.getUpperBound({"S.family": "Normal"})
    found = row_of(result.getLearningTable(), "S.Gumbel.beta")[5]
    assert abs(found - ndtr(-5 / 2**0.5)) < 5 * normal.getStandardDeviation() < found / 2


def test_a_constraint_may_exclude_the_centre(tmp_path):
    case = open_families.strength_and_load({"R.mu": (9, 11), "S.mu": (4, 6)})
    ratio = ot.SymbolicFunction(["r", "s"], ["r / s"])
    case.box.setConstraint(ot.LevelSet(ratio, ot.GreaterOrEqual(), 2.3))
    table = (result := solve(LINES, case)).getLearningTable()
    pin = row_of(table, "S.mu")[0]
    assert pin == pytest.approx((4 + 11 / 2.3) / 2, abs=0.01)
    gaps = {"S.mu": [11 - pin, 1.3 * pin, 11 - 11 / 2.3], "R.mu": [6, 10 - 10 / 2.3, 11 - 11 / 2.3]}
    for name, gap in gaps.items():
        assert row_of(table, name)[[1, 2, 5]] == pytest.approx(ndtr(-np.array(gap) / 2**0.5), 0.03)
    with pytest.raises(ValueError, match="allows no theta with S.mu = 5.5"):
        result.getLearningTable({"S.mu": 5.5})


@pytest.mark.parametrize("policy", ["failed", "safe"])
def test_a_policy_only_counts_for_the_model_that_gave_no_value(policy):
    inputs = joint(R=ot.Normal(10.0, 1), S=ot.Normal(5.0, 1))
    first = Spy(lambda r, s: np.where(r > 10.5, np.nan, r - 7.5))
    event = system(ot.UnionEvent, [first.function, Spy(lambda r, s: 7.5 - s).function], inputs)
    box, means = ImpreciseDistribution(inputs, {"R.mu": (9.8, 10.2)}), np.array([9.8, 10.2])
    with pytest.warns(otniss.TrustWarning, match="gave no value"):
        result = run(MONTE_CARLO, event, box, 100_000, ErrorPolicy=policy)
    alone = ndtr(7.5 - means) + ndtr(means - 10.5) * (policy == "failed")
    assert_bounds(result, extremes(1 - (1 - alone) * ndtr(2.5)), 0.04)
    assert_bounds(result.getMemberResult(1), extremes([ndtr(-2.5)]), 0.1)  # It has no warning.


@doubts_expected
def test_the_history_of_a_run_that_saw_no_failure_is_refused():
    inputs = joint(a=ot.Uniform(), b=ot.Normal())
    box = ImpreciseDistribution(inputs, {"b.mu": (0, 1)})
    for settings in ({}, {"MaximumCallsNumber": 4}):
        result = run(LINES, event_of("5 - a", inputs), box, Kriging=AdaptiveKriging(), **settings)
        with pytest.raises(ValueError, match="saw no failure"):
            result.drawConvergence()


@pytest.mark.parametrize("kriging", [None, pytest.param(AdaptiveKriging(), marks=pytest.mark.slow)])
def test_a_free_box_has_levels_thresholds_and_alpha_cuts(kriging):
    case = open_families.free_load(**{"R.mu": otniss.FuzzyNumber(9.0, 9.5, 10.0)})
    algo = configured(SUBSET, case.event, case.box, 4000, Kriging=kriging)
    if kriging is not None:
        algo.setThresholdRange(-0.5, 1.5)
    algo.run()
    result = algo.getResult()
    assert algo.getStepsNumber() == result.getUpperResult().getStepsNumber() > 1
    milder = result.getResultAtThreshold(1.0)
    assert_bounds(milder, extremes(ndtr(-np.array([2.5, 4.5]) / 2**0.5)))
    assert np.array_equal(ends(milder.getAlphaCut(1.0)), ends(milder.getBounds({"R.mu": 9.5})))
    assert "y0 < 1" in str(milder)


def test_a_free_box_answers_or_refuses_every_query_of_a_probability():
    kinds = otniss.SubsetResult, otniss.LineSamplingResult, otniss.ImportanceSamplingResult
    assert set().union(*map(public, kinds)) <= public(otniss.ProbabilityBoxResult)
    result = solve(LINES, open_families.free_load(), 32)
    assert result.getImportantDirection() == result.getUpperResult().getImportantDirection()
    refusals = {
        "getFunction": "getFunction does not apply to the ProbabilityBox 'S', as no theta",
        "getRoots": "getRoots does not apply .* normal score",
        "getStepsNumber": "only a SubsetResult has this query",
    }
    for name, message in refusals.items():
        with pytest.raises(ValueError, match=message):
            getattr(result, name)()

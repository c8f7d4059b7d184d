"""Systems, many inputs, noise, and solvers that fail."""

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from otniss import AdaptiveKriging, usecases
from tests import larger
from tests.support import (
    IMPORTANCE,
    LINES,
    MONTE_CARLO,
    RISK,
    SUBSET,
    assert_bounds,
    doubts_expected,
    ends,
    solve,
)


def learned(case, algorithm=LINES, size=512, **settings):
    return solve(algorithm, case, size, Kriging=AdaptiveKriging(), **settings)


def test_a_union_learns_each_output_from_the_same_calls_and_is_saved_whole(tmp_path):
    result = learned(case := larger.four_branches())
    assert result.getCallsNumber() <= 30
    result.save(tmp_path / "union.otniss")
    loaded = otniss.load(tmp_path / "union.otniss")
    assert str(loaded) == str(result) and "governs the upper bound" in str(result)
    assert_bounds(loaded, case.exact, 0.05)
    for index, exact in enumerate(case.members):
        assert_bounds(loaded.getMemberResult(index), exact, 0.15)
    x, y = loaded.getTrainingInputSample(), loaded.getTrainingOutputSample()
    np.testing.assert_allclose(loaded.getKrigingMetaModel()(x), y, atol=1e-3)
    assert loaded.getLeaveOneOutScore() > 0.99
    assert loaded.drawLeaveOneOut().getNbRows() == 2
    with pytest.raises(ValueError, match="below the 4 members"):
        loaded.getMemberResult(4)
    again = learned(case, PreviousResult=loaded)
    assert again.getCallsNumber() - result.getCallsNumber() < result.getCallsNumber() / 2


def test_of_separate_models_only_the_uncertain_one_is_called():
    result = learned(case := larger.four_branches(separate=True))
    points = result.getTrainingInputSample().getSize()
    assert result.getCallsNumber() == sum(spy.calls for spy in case.spies) < 3.5 * points
    assert np.isfinite(result.getTrainingOutputSample()).all()
    assert_bounds(result, case.exact, 0.05)


def test_an_intersection_has_no_kink_to_learn():
    result = learned(case := larger.parallel_members(), IMPORTANCE, 4000)
    assert result.getCallsNumber() <= 30
    assert_bounds(result, case.exact, 0.1)


@pytest.mark.slow
@doubts_expected
@pytest.mark.parametrize(
    ("algorithm", "size"), [(SUBSET, 10_000), (IMPORTANCE, 4000), (MONTE_CARLO, 60_000)]
)
def test_without_kriging_a_member_of_a_union_comes_from_the_sample(algorithm, size):
    case = larger.four_branches()
    results = [solve(algorithm, case, size) for _ in range(2)]
    assert_bounds(otniss.merge(results).getMemberResult(1), case.members[1], 0.3)


@doubts_expected
def test_without_kriging_a_member_of_an_intersection_needs_every_level():
    case = larger.parallel_members()
    assert_bounds(solve(SUBSET, case).getMemberResult(0), case.members[0], 0.3)
    for algorithm in (LINES, IMPORTANCE):
        with pytest.raises(ValueError, match="kept nothing of its members"):
            solve(algorithm, case).getMemberResult(0)
    with pytest.raises(ValueError, match="no union or intersection"):
        solve(LINES, usecases.Parabola(), 64).getMemberResult(0)


@doubts_expected
@pytest.mark.parametrize("kriging", [None, AdaptiveKriging()])
@pytest.mark.slow
def test_members_with_a_constant(kriging):
    inputs = larger.joint(x=ot.Normal(), y=ot.Normal(), k=ot.Normal())
    model = ot.SymbolicFunction(["x", "y", "k"], ["k - x", "3 - y"])
    case = larger.SimpleNamespace(
        event=larger.system(ot.UnionEvent, map(model.getMarginal, (0, 1)), inputs),
        box=otniss.ImpreciseDistribution(inputs, {"k": (2.5, 3.5)}),
    )
    result = solve(IMPORTANCE, case, Kriging=kriging)
    assert_bounds(result.getMemberResult(0), larger.extremes(ndtr([-2.5, -3.5])), 0.25)
    assert "Member 0 (y0 < 0) governs" in str(result)
    k = np.linspace(2.5, 3.5, 201)
    mean = np.mean(1 - ndtr(k) * ndtr(3))
    low, high = ends(result.getConstantConfidenceInterval(1 - RISK))
    assert mean / 1.5 < low < mean < high < 1.5 * mean


@pytest.mark.slow
def test_the_truss_takes_few_calls():
    result = learned(case := usecases.TwentyThreeBar())
    assert result.getCallsNumber() - result.getScoutsNumber() <= 60
    assert_bounds(result, case.exact, 0.08)


def test_noise_is_learned_and_reported():
    """Under noise, the calls grow as the inverse square of the error that is asked for."""
    (kriging := AdaptiveKriging()).setLearningFunction("mass", 0.056)
    result = solve(LINES, case := larger.noisy(), 512, Kriging=kriging)
    assert result.hasConverged() and result.getCallsNumber() <= 100
    assert_bounds(result, case.exact, 0.16)
    assert 0.05 < result._record.kriging.validations[0]["noise"] < 0.2
    assert "is smoothed out" in str(result)


def test_noise_that_would_matter_as_a_true_scatter_gets_a_warning():
    with pytest.warns(otniss.TrustWarning) as caught:
        learned(larger.noisy(0.5), MaximumCallsNumber=80)
    assert any("make it an input" in str(own.message) for own in caught)


@doubts_expected
@pytest.mark.parametrize("policy", ["failed", "safe"])
@pytest.mark.parametrize("kriging", [None, AdaptiveKriging()])
@pytest.mark.slow
def test_a_region_without_values_counts_as_the_policy_says(policy, kriging):
    """It lies on an idle input where it fails, and takes half of the failures where it is safe."""
    edge = 3.3 if policy == "failed" else 0.3
    case = larger.margin_of(lambda r, s, idle: np.where(idle > edge, np.nan, r - s))
    result, carried = solve(LINES, case, 512, Kriging=kriging, ErrorPolicy=policy), ndtr(-edge)
    exact = {k: p * (1 - carried) + carried * (policy == "failed") for k, p in case.exact.items()}
    assert_bounds(result, exact, 0.2)
    assert any(f"count as {policy}" in text for text in result.getWarnings())
    low, high = ends(result.getUndefinedProbability())
    if kriging is None:
        assert [low, high] == pytest.approx([carried] * 2, rel=0.4)
    else:
        assert carried / 3 < low < carried < high < 3 * carried


@doubts_expected
def test_a_solver_that_breaks_down_with_the_structure_needs_no_region_of_its_own():
    case = larger.margin_of(lambda r, s, idle: np.where(r < s, np.nan, r - s))
    result = learned(case, ErrorPolicy="failed")
    assert result.getCallsNumber() <= 40
    assert_bounds(result, case.exact, 0.1)

"""Kriging on models as engineers write them: sentinels, caps, jumps and hidden regions."""

import pickle
from unittest.mock import patch

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, TrustWarning, usecases
from otniss.learning.event_learner import EventLearner
from otniss.learning.goal import Assessment
from otniss.learning.verification import unconfirmed
from tests import faults
from tests.oracles import event_of, joint
from tests.support import ALGORITHMS, LINES, SUBSET, Spy, assert_bounds, doubts_expected, run, solve

OUTPUTS = {
    "-1e10 on collapse": lambda m: np.where(m < 0, -1e10, m),
    "-999 before the margin ends": lambda m: np.where(m < 0, -999, m + 2),
    "infinite": lambda m: np.where(m < 0, -np.inf, np.where(m > 6, np.inf, m)),
    "zero while safe": lambda m: np.minimum(m, 0),
    "a jump": lambda m: m + 3 * np.sign(m),
    "a verdict": np.sign,
    "rounded": lambda m: np.floor(10 * m) / 10,
}


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.slow
def test_kriging_learns_the_boundary_of_any_output(output, tmp_path):
    case = faults.strength_and_load(OUTPUTS[output])
    result = solve(SUBSET, case, 20_000, Kriging=AdaptiveKriging())
    assert_bounds(result, case.exact, precision=0.15)
    assert result.hasConverged() and result.getWarnings() == []
    result.save(tmp_path / "result")
    for copy in (result, otniss.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        failed, safe = np.ravel(copy.getKrigingMetaModel()([[7.4, 7.6], [7.6, 7.4]]))
        assert failed < 0 < safe


@pytest.mark.slow
@pytest.mark.parametrize("make", [faults.collapse, faults.life, faults.tno_110, faults.flood])
def test_lines_on_kriging_get_the_known_faults_right(make, learners):
    case = make()
    result = solve(LINES, case, Kriging=AdaptiveKriging())
    assert_bounds(result, case.exact, precision=0.08)
    assert result.hasConverged() and result.getWarnings() == []
    live, x = learners[0].fit.surrogate, np.array(result.getTrainingInputSample())
    outputs = live.margins(x) + case.event.getThreshold()
    assert np.ravel(result.getKrigingMetaModel()(x)) == pytest.approx(outputs, rel=0.01, abs=0.01)


def test_a_surrogate_that_contradicts_its_calls_has_not_converged():
    case, kriging = usecases.ToyCase(1), AdaptiveKriging()
    x = np.array(solve(LINES, case, Kriging=kriging).getTrainingInputSample())
    kriging.setTrainingSample(np.vstack([x, x[:1]]), [*np.ravel(case.model(x)), -1.0])
    with pytest.warns(TrustWarning) as caught:
        assert not solve(LINES, case, Kriging=kriging).hasConverged()
    assert "1 of its own calls on the wrong side" in str(caught[0].message)


def test_probability_where_no_call_has_failed_is_flagged():
    case, kriging = faults.strength_and_load(lambda m: m), AdaptiveKriging()
    kriging.setInitialSize(3)
    x = np.random.default_rng(0).normal([10, 5], 1, (12, 2))
    kriging.setTrainingSample(x, x[:, 0] - x[:, 1])
    with (
        pytest.warns(TrustWarning) as caught,
        patch.object(EventLearner, "_call", side_effect=KeyboardInterrupt),
    ):
        result = solve(SUBSET, case, 2000, Kriging=kriging)
    assert any("100% of Pf where no call has failed" in str(w.message) for w in caught)
    assert not result.hasConverged() and result.getCallsNumber() == 0
    assert solve(SUBSET, case, 2000, Kriging=kriging).getTrainingOutputSample().getMin()[0] < 0


def test_a_failure_on_the_other_side_is_no_witness(learners):
    plane = joint(a=ot.Normal(), b=ot.Normal())
    result = run(
        LINES,
        event_of("9 - a^2", plane),
        ImpreciseDistribution(plane, {}),
        Kriging=AdaptiveKriging(),
    )
    surrogate, x = learners[0].fit.surrogate, np.array([[3.2, 1.0], [-3.2, 1.0]])
    assert unconfirmed(surrogate, x, np.array([[3.1, -1.0]])).tolist() == [
        False,
        True,
    ]
    failed = np.array(result.getTrainingInputSample())[
        np.ravel(result.getTrainingOutputSample()) < 0
    ]
    assert not unconfirmed(surrogate, x, failed).any()


@pytest.mark.parametrize("most", [0, 2, None])
def test_scouts_are_bounded_counted_and_reported(most):
    inputs, kriging = ot.Normal(6), AdaptiveKriging()
    kriging.setMaximumScoutsNumber(most)
    spy = Spy(lambda a, *others: 4 - a + 0.01 * sum(others), 6)
    result = run(
        LINES, event_of(spy.function, inputs), ImpreciseDistribution(inputs, {}), Kriging=kriging
    )
    assert result.getCallsNumber() == spy.calls
    assert f"({result.getScoutsNumber()} calls)" in " ".join(str(result).split())
    if most is None:
        assert 5 <= result.getScoutsNumber() <= 20 and result.getScoutedShares()[1] >= 0.95
    else:
        assert result.getScoutsNumber() == most and result.getScoutedShares()[1] < 0.6


@doubts_expected
def test_a_scout_without_a_value_is_reported_and_ends_nothing():
    case = faults.strength_and_load(lambda m: np.where(m > 11.6, np.nan, m))
    result = solve(LINES, case, Kriging=AdaptiveKriging())
    assert_bounds(result, case.exact)
    assert "got no value" in " ".join(str(result).split())
    assert (chance := result.getScoutedShares()[1]) < 0.99
    assert any("gave no value" in text for text in result.getWarnings()) == (chance < 0.9)


@pytest.mark.slow
@doubts_expected
def test_one_seed_gives_every_algorithm_the_same_calls():
    samples = []
    for algorithm in ALGORITHMS:
        ot.RandomGenerator.SetSeed(0)
        result = solve(algorithm, usecases.ToyCase(1), 200, Kriging=AdaptiveKriging())
        samples.append(np.array(result.getTrainingInputSample()).tolist())
    assert all(sample == samples[0] for sample in samples)


def test_a_run_that_finds_far_more_than_learning_judged_warns(monkeypatch):
    monkeypatch.setattr(
        Assessment, "bounds", property(lambda own: own.estimate.probabilities[:2] / 10)
    )
    with pytest.warns(TrustWarning, match="overlooked"):
        result = solve(LINES, usecases.Parabola(), 128, Kriging=AdaptiveKriging())
    assert not result.hasConverged()


@pytest.mark.parametrize("design", ["grid", "hypercube"])
def test_exact_values_at_round_inputs_are_not_taken_for_rounded_ones(design):
    inputs, kriging, ticks = ot.Normal(2), AdaptiveKriging(), np.arange(-4.0, 5)
    x = np.array(np.meshgrid(ticks, ticks)).reshape(2, -1).T
    x = x if design == "grid" else np.column_stack([ticks, ticks[[3, 2, 8, 0, 6, 5, 1, 7, 4]]])
    kriging.setTrainingSample(x, 3.1 - x.sum(axis=1, keepdims=True))
    box = ImpreciseDistribution(inputs, {"X0.mu": (-0.2, 0.2)})
    result = run(LINES, event_of("3.1 - X0 - X1", inputs), box, Kriging=kriging)
    lower, upper = ndtr(-np.array([3.3, 2.9]) / np.sqrt(2))
    assert_bounds(result, {"lower": lower, "upper": upper}, precision=0.03)
    assert result.getCallsNumber() < 20


@pytest.mark.slow
def test_a_stricter_threshold_never_stops_sooner():
    def calls(threshold):
        ot.RandomGenerator.SetSeed(0)
        kriging = AdaptiveKriging()
        kriging.setLearningFunction("mass", threshold)
        return solve(LINES, usecases.Rivet(), 64, Kriging=kriging).getCallsNumber()

    assert calls(0.04) >= calls(0.0401)


@doubts_expected
def test_a_mode_that_bends_away_from_every_corner_is_met():
    inputs = ot.Normal(2)
    event = event_of("min(4 - X0, 50 * (3.6 + X1 + 0.3 * X0^2))", inputs)
    box = ImpreciseDistribution(inputs, {})
    result = run(LINES, event, box, 64, Kriging=AdaptiveKriging(), MaximumCallsNumber=25)
    a, b = np.transpose(result.getTrainingInputSample())
    assert (3.6 + b + 0.3 * a * a < 0).any()

"""Models as engineers write them: sentinels, caps, hidden regions, other names, global settings."""

import pickle
from unittest.mock import patch

import numpy as np
import openturns as ot
import pytest

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, TrustWarning, usecases
from otniss.algorithms.active_learning import Learner
from otniss.algorithms.lines.roots import Line
from otniss.algorithms.lockstep import lockstep
from otniss.kriging.evidence import unwitnessed
from otniss.kriging.likelihood import Factored, fit_scales
from otniss.kriging.observations import observe
from otniss.kriging.process import CORRELATIONS
from otniss.model.control import Stop

from . import faults
from .oracles import event_of, joint
from .support import (
    ALGORITHMS,
    LINES,
    MONTE_CARLO,
    SUBSET,
    Spy,
    assert_bounds,
    doubts_expected,
    each_algorithm,
    ends,
    run,
    solve,
)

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
def test_kriging_learns_the_boundary_of_any_output(output, tmp_path):
    case = faults.strength_and_load(OUTPUTS[output])
    result = solve(SUBSET, case, 10_000, Kriging=AdaptiveKriging())
    assert_bounds(result, case.exact, precision=0.15)
    assert result.hasConverged() and result.getWarnings() == []
    result.save(tmp_path / "result")
    for copy in (result, otniss.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        failed, safe = np.ravel(copy.getKrigingMetaModel()([[7.4, 7.6], [7.6, 7.4]]))
        assert failed < 0 < safe


@pytest.mark.parametrize("make", [faults.collapse, faults.life, faults.tno_110, faults.flood])
def test_lines_on_kriging_get_the_known_faults_right(make):
    case = make()
    result = solve(LINES, case, Kriging=AdaptiveKriging())
    assert_bounds(result, case.exact, precision=0.08)
    assert result.hasConverged() and result.getWarnings() == []
    live, x = result._record.surrogate, np.array(result.getTrainingInputSample())
    outputs = live.margins(x) + case.event.getThreshold()
    assert np.ravel(result.getKrigingMetaModel()(x)) == pytest.approx(outputs, rel=0.01, abs=0.01)


def test_values_that_are_no_margins_count_as_signs():
    z = np.random.default_rng(0).uniform(-4, 4, (30, 2))
    margins = 2 - z[:, 0]
    assert observe(z, margins).ordinary.all()
    for odd in (-1e10, -999.0, -np.inf, -1e6 * (1 + z[:, 1] ** 2)):
        seen = observe(z, np.where(margins < 0, odd, margins))
        assert (seen.ordinary == (margins > 0)).all() and (seen.failed == (margins < 0)).all()
    seen = observe(z, np.floor(2 * margins) / 2 + 0.1)
    assert seen.step == pytest.approx(0.5)
    assert abs(seen.values - margins)[seen.ordinary].max() <= 0.25


@pytest.mark.parametrize("smoothness", [np.inf, 2.5, 1.5])
def test_the_fitted_scales_are_a_maximum(smoothness):
    z = np.random.default_rng(0).uniform(-3, 3, (25, 2))
    y, terms = np.sin(z[:, 0]) + 0.3 * abs(z[:, 1]), np.ones((25, 1))
    logs, score = fit_scales(z, y, terms, smoothness, None, False)

    def posterior(logs):
        squares = (((z[:, None] - z) / np.exp(logs)) ** 2).sum(axis=2)
        likelihood = Factored(CORRELATIONS[smoothness](squares), terms, 1e-11).log_likelihood(y)
        return likelihood - 0.5 * (((logs - np.log(6)) / 1.5) ** 2).sum()

    assert posterior(logs[:2]) == pytest.approx(score)
    assert all(posterior(logs[:2] + s) < score for s in 0.2 * np.vstack([np.eye(2), -np.eye(2)]))


def test_a_surrogate_that_contradicts_its_calls_has_not_converged():
    case, kriging = usecases.ToyCase(1), AdaptiveKriging()
    x = np.array(solve(LINES, case, Kriging=kriging).getTrainingInputSample())
    kriging.setTrainingSample(np.vstack([x, x[:1]]), [*np.ravel(case.model(x)), -1.0])
    with pytest.warns(TrustWarning, match="1 of its own calls on the wrong side"):
        assert not solve(LINES, case, Kriging=kriging).hasConverged()


def test_probability_where_no_call_has_failed_is_flagged():
    case, kriging = faults.strength_and_load(lambda m: m), AdaptiveKriging()
    kriging.setInitialSize(3)
    x = np.random.default_rng(0).normal([10, 5], 1, (12, 2))
    kriging.setTrainingSample(x, x[:, 0] - x[:, 1])
    with (
        pytest.warns(TrustWarning) as caught,
        patch.object(Learner, "_add", side_effect=[None, Stop]),
    ):
        result = solve(SUBSET, case, 2000, Kriging=kriging)
    assert any("100% of Pf where no call has failed" in str(w.message) for w in caught)
    assert not result.hasConverged() and result.getCallsNumber() == 0
    assert solve(SUBSET, case, 2000, Kriging=kriging).getTrainingOutputSample().getMin()[0] < 0


def test_a_failure_on_the_other_side_is_no_witness():
    plane = joint(a=ot.Normal(), b=ot.Normal())
    result = run(
        LINES,
        event_of("9 - a^2", plane),
        ImpreciseDistribution(plane, {}),
        Kriging=AdaptiveKriging(),
    )
    surrogate, x = result._record.surrogate, np.array([[3.2, 1.0], [-3.2, 1.0]])
    assert unwitnessed(surrogate, x, np.array([[3.1, -1.0]]), surrogate.inputs).tolist() == [
        False,
        True,
    ]
    failed = np.array(result.getTrainingInputSample())[
        np.ravel(result.getTrainingOutputSample()) < 0
    ]
    assert not unwitnessed(surrogate, x, failed, surrogate.inputs).any()


@pytest.mark.parametrize("most", [0, 2, None])
def test_scouts_are_bounded_counted_and_reported(most):
    inputs, kriging = ot.Normal(6), AdaptiveKriging()
    kriging.setMaximumScoutsNumber(most)
    spy = Spy(lambda a, *others: 4 - a + 0.01 * sum(others), 6)
    result = run(
        LINES, event_of(spy.function, inputs), ImpreciseDistribution(inputs, {}), Kriging=kriging
    )
    assert result.getCallsNumber() == spy.calls
    assert f"{result.getScoutsNumber()} of them scouted" in str(result)
    if most is None:
        assert 5 <= result.getScoutsNumber() <= 10 and result.getScoutedShares()[0] == 1
    else:
        assert result.getScoutsNumber() == most and result.getScoutedShares()[0] < 0.6


def test_a_scout_without_a_value_is_reported_and_ends_nothing():
    case = faults.strength_and_load(lambda m: np.where(m > 11.6, np.nan, m))
    with pytest.warns(TrustWarning, match="gave no value"):
        assert_bounds(solve(LINES, case, Kriging=AdaptiveKriging()), case.exact)


@doubts_expected
def test_one_seed_gives_every_algorithm_the_same_calls():
    samples = []
    for algorithm in ALGORITHMS:
        ot.RandomGenerator.SetSeed(0)
        result = solve(algorithm, usecases.ToyCase(1), 200, Kriging=AdaptiveKriging())
        samples.append(np.array(result.getTrainingInputSample()).tolist())
    assert all(sample == samples[0] for sample in samples)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("make", [faults.tno_110, faults.imprecise_correlation])
def test_subset_finds_what_its_chains_neglect(make, seed):
    ot.RandomGenerator.SetSeed(seed)
    case = make()
    result = solve(SUBSET, case)
    assert_bounds(result, case.exact, precision=0.1)
    assert result.getWarnings() == []


def test_lines_spread_out_where_the_boundary_bends():
    case = faults.noisy_frame()
    assert_bounds(solve(LINES, case), case.exact, precision=0.01)


@pytest.mark.parametrize("slope", [0.0, -1e-320, -1e300])
def test_a_root_search_survives_any_guess(slope):
    line = Line(-3.0, 8.0)
    lockstep([line.follow(2.0, slope)], lambda _, t: np.where(t > 4, -1e10, 4 - t))
    assert line.roots == pytest.approx([4], abs=1e-3)


def named(*names):
    inputs = ot.Normal(len(names))
    inputs.setDescription(list(names))
    return inputs


@each_algorithm
@pytest.mark.parametrize("names", [("R", "G", "Q"), ("r", "g", "q"), ("other", "G", "Q")])
def test_the_events_inputs_in_another_order_are_refused(algorithm, names):
    spy = Spy(lambda r, g, q: 3 + r, 3)
    with pytest.raises(ValueError, match=r"event's distribution.*another order: \(R, Q, G\)"):
        algorithm(event_of(spy.function, named(*names)), ImpreciseDistribution(named(*"RQG"), {}))


def test_other_names_warn_before_any_call_and_in_the_result():
    spy = Spy(lambda a, b: 1 + a)
    with pytest.warns(TrustWarning, match=r"\(Q, Ks\).*\(R, S\)"):
        algo = MONTE_CARLO(
            event_of(spy.function, named("Q", "Ks")), ImpreciseDistribution(named(*"RS"), {})
        )
    with pytest.warns(TrustWarning, match="pass by position"):
        algo.run()
    assert "(Q, Ks)" in algo.getResult().getWarnings()[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "theirs, ours",
    [("X0 X1", "R S"), ("R S", "X0 X1"), ("X0 X1", "X1 X2"), ("R X0", "R S"), ("r s", "R S")],
)
def test_default_names_say_nothing(theirs, ours):
    event = event_of(Spy(lambda a, b: 1 + a).function, named(*theirs.split()))
    assert (
        run(MONTE_CARLO, event, ImpreciseDistribution(named(*ours.split()), {})).getWarnings() == []
    )


def test_every_other_named_argument_is_checked_for_its_order():
    box = ImpreciseDistribution.FromFunction(lambda t: named(*"RS"), {"m": (0, 1), "s": (1, 2)})
    event, x, kriging = (
        event_of("3 - R", named(*"RS")),
        named(*"SR").getSample(9),
        AdaptiveKriging(),
    )
    kriging.setTrainingSample(x, x[:, 0])
    for action in (
        lambda: run(SUBSET, event, box, Kriging=kriging),
        lambda: otniss.ImpreciseImportanceSampling(event, box).setDesignPoints(x),
        lambda: otniss.ImpreciseMomentSimulation.FromSample(box, x, x, named(*"RS")),
        lambda: otniss.ImpreciseMomentSimulation.FromSample(box, np.array(x), x, named(*"SR")),
        lambda: box.setConstraint(
            ot.LevelSet(ot.SymbolicFunction(["s", "m"], ["s"]), ot.Less(), 2)
        ),
    ):
        with pytest.raises(ValueError, match="another order"):
            action()


@pytest.mark.parametrize("given", [(), (ot.MaternModel([3.0, 3.0], 2.5),)])
def test_global_settings_do_not_change_a_fit(given):
    def outcome():
        ot.RandomGenerator.SetSeed(0)
        result = solve(LINES, usecases.ToyCase(1), 64, Kriging=AdaptiveKriging(*given))
        return result.getCallsNumber(), ends(result.getBounds()).tolist()

    before, resources = outcome(), ot.ResourceMap
    fitters = ("GaussianProcessFitter-", "GeneralLinearModelAlgorithm-")
    changes = {
        k: "false" for k in resources.GetKeys() if k.startswith(fitters) and "Analytical" in k
    }
    changes["CovarianceModel-DefaultNuggetFactor"] = "0.01"
    saved = {key: resources.Get(key) for key in changes}
    try:
        for key, value in changes.items():
            resources.Set(key, value)
        assert outcome() == before
    finally:
        for key, value in saved.items():
            resources.Set(key, value)


@pytest.mark.parametrize("wrapper", [lambda model: model, otniss.ResumableFunction])
def test_a_message_is_not_taken_for_ctrl_c(wrapper):
    def model(point):
        raise RuntimeError("the log says: KeyboardInterrupt\nInterruption in OT::Function")

    inputs = ot.Normal()
    with pytest.raises(otniss.ModelError):
        run(
            MONTE_CARLO,
            event_of(wrapper(ot.PythonFunction(1, 1, model)), inputs),
            ImpreciseDistribution(inputs, {}),
            4,
        )


def test_a_far_design_point_hides_no_nearer_one():
    plane = joint(a=ot.Normal(), b=ot.Normal())
    event = event_of("min(1 - a / 9, 3 * (4 - a))", plane)
    result = run(otniss.ImpreciseImportanceSampling, event, ImpreciseDistribution(plane, {}))
    assert np.ravel(result.getDesignPoints()) == pytest.approx([4, 0], abs=0.05)

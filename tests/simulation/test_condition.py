"""Failure given what was observed."""

import pickle

import numpy as np
import openturns as ot
import pytest
from scipy.optimize import brentq

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, TrustWarning
from tests.existing import Conditioned, conditions, corners, extremes
from tests.oracles import decomposition, event_of
from tests.support import (
    IMPORTANCE,
    LINES,
    MONTE_CARLO,
    SUBSET,
    Spy,
    assert_agrees,
    assert_bounds,
    assert_covers,
    configured,
    doubts_expected,
    ends,
    run,
    solve,
)

CASES = conditions()
PROOF = CASES["proof load"]


def given(algorithm, case, size=None, **settings):
    return solve(algorithm, case, size, Condition=case.given, **settings)


def test_the_quadrature_has_the_known_values():
    assert list(PROOF.exact.values()) == pytest.approx([7.105e-5, 1.764e-4], 1e-3)


@pytest.mark.parametrize("algorithm", [SUBSET, LINES, IMPORTANCE])
@pytest.mark.parametrize("name", ["proof load", "load cell with an error", "rare weakness"])
def test_the_bounds_are_those_of_the_ratio(algorithm, name):
    assert_bounds(given(algorithm, CASES[name]), CASES[name].exact, 0.1)


@pytest.mark.slow
@doubts_expected
@pytest.mark.parametrize("name", ["measurement", "very narrow band"])
def test_a_measurement_is_a_band(name):
    assert_bounds(given(SUBSET, CASES[name]), CASES[name].exact, 0.15)


def test_a_proof_load_takes_few_calls_and_the_summary_has_both_other_probabilities():
    result = given(SUBSET, PROOF)
    assert result.getCallsNumber() < 3 * solve(SUBSET, PROOF).getCallsNumber()
    exact = extremes([PROOF.probabilities(theta) for theta in corners(PROOF.parameters)])
    for column, label in ((1, "Pf without the condition"), (2, "probability of 5.5 - R < 0")):
        (line,) = (line for line in str(result).splitlines() if line.strip().startswith(label))
        low, low_error, high, high_error = map(
            float, line.split(label)[1].replace("+/-", "").split()
        )
        assert_agrees(low, low_error, exact["lower"][column])
        assert_agrees(high, high_error, exact["upper"][column])


@pytest.mark.slow
def test_indices_tables_files_and_merging_are_conditional_too(tmp_path):
    case = CASES["load cell with an error"]
    result = otniss.merge([given(SUBSET, case), given(LINES, case)])
    result.save(tmp_path / "result")
    for again in (otniss.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        assert ends(again.getBounds()) == pytest.approx(ends(result.getBounds()), 1e-6)
    assert_bounds(result, case.exact, 0.05)
    pf = np.vectorize(lambda mu, beta: case.probabilities({"R.muLog": mu, "S.beta": beta})[0])
    exact = decomposition(pf, list(case.parameters.values()), 5)
    assert_covers(result.getTotalOrderIndicesInterval, np.array(exact["total"]))
    row = np.array(result.getLearningTable().getSample())[0]
    assert row[2] == pytest.approx(pf(1.95, 0.4), 0.15)
    result.exportReport(tmp_path / "report.html", 1e-3)
    assert "Pf without the condition" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(ValueError, match="different events"):
        otniss.merge([result, solve(LINES, case)])


@pytest.mark.parametrize("kriging", [None, AdaptiveKriging()])
def test_events_of_one_model_share_their_calls(kriging):
    batches = []

    def both(x):
        batches.append(x := np.array(x))
        return np.c_[x[:, 0] - x[:, 1], x[:, 0]]

    model = ot.PythonFunction(2, 2, func_sample=both)
    failure, survived = (
        event_of(model.getMarginal(i), PROOF.inputs, *rest)
        for i, rest in enumerate([(), (ot.Greater(), 5.5)])
    )
    result = run(SUBSET, failure, PROOF.box, Condition=survived, Kriging=kriging)
    assert_bounds(result, PROOF.exact, 0.1)
    assert result.getCallsNumber() == sum(map(len, batches)) <= (80 if kriging else 100_000)


def test_a_formula_as_the_condition_costs_no_call():
    spy = Spy(lambda r, s: r - s)
    result = run(SUBSET, event_of(spy.function, PROOF.inputs), PROOF.box, Condition=PROOF.given)
    assert result.getCallsNumber() == spy.calls


@pytest.mark.slow
@pytest.mark.parametrize("kriging", [None, AdaptiveKriging()])
def test_the_proof_load_that_proves_a_target(kriging):
    parameters = {"R.muLog": (1.95, 2.05), "L": (4.0, 7.0)}
    case = Conditioned(
        lambda x: event_of("L - R", x), lambda r, t: r > t["L"], parameters, {"L": ot.Dirac(5)}
    )
    algo = configured(SUBSET, case.event, case.box, Condition=case.given, Kriging=kriging)
    algo.run()
    assert_bounds(algo.getResult(), case.exact)

    def worst(load):
        return case.probabilities({"R.muLog": 1.95, "L": load})[0]

    exact = brentq(lambda load: worst(load) - ot.Normal().computeCDF(-3.8), 4, 7, xtol=1e-3)
    found = algo.computeDesign("L", otniss.ReliabilityIndex(3.8)).getParameterValue("L")
    assert exact - 0.02 < found < 1.02 * exact


def test_an_observation_may_speak_against_a_part_of_the_box():
    case = Conditioned(
        lambda x: event_of("8.5 - R", x), lambda r, t: r > 8.5, {"R.muLog": (1.7, 2.1)}
    )
    with pytest.warns(TrustWarning, match="at R.muLog = 1.7. The observation speaks against"):
        result = given(SUBSET, case)
    assert_bounds(result, case.exact)
    assert result.getVerdict(1e-3).startswith("Met")
    assert not result.getResultWithin({"R.muLog": (2.0, 2.1)}).getWarnings()


def test_a_condition_that_is_never_met_says_so():
    with pytest.warns(TrustWarning, match="the condition was never met|no failure was seen"):
        result = run(MONTE_CARLO, PROOF.event, PROOF.box, Condition=event_of("R", PROOF.inputs))
    assert "condition was never met" in result.getWarnings()[0] and "upper bound" in str(result)
    assert ends(result.getUpperBound().getConfidenceInterval())[1] == 1
    assert not result.hasConverged()


@doubts_expected
@pytest.mark.parametrize("calls", [10, 5000, 25_000, 48_000])
def test_a_run_that_is_cut_short_never_claims_too_much(calls):
    result = given(SUBSET, PROOF, MaximumCallsNumber=calls)
    assert (
        not result.hasConverged() and result.getCallsNumber() <= calls and "WARNINGS" in str(result)
    )


def test_what_a_condition_refuses():
    for settings in (
        {"ErrorPolicy": "safe"},
        {"Sampling": "joint"},
        {"MaximumCoefficientOfVariation": 0.1},
    ):
        with pytest.raises(ValueError, match="a condition cannot be combined"):
            given(SUBSET, PROOF, **settings)
    algo = configured(SUBSET, PROOF.event, PROOF.box, Condition=PROOF.given)
    with pytest.raises(TypeError, match="must be an event"):
        algo.setCondition("R > 5.5")
    with pytest.raises(ValueError, match="inputs"):
        algo.setCondition(event_of(ot.SymbolicFunction(["R"], ["R"]), ot.Normal()))
    algo.setCondition(None)
    algo.run()
    assert_bounds(algo.getResult(), {"lower": 1.212e-4, "upper": 4.752e-4})
    box = ImpreciseDistribution(PROOF.inputs, {"R.muLog": (2.0, 2.1)})
    with pytest.raises(ValueError, match="only Kriging can go on"):
        run(SUBSET, PROOF.event, box, Condition=PROOF.given, PreviousResult=given(SUBSET, PROOF))


def test_design_values_and_the_report_own_up_to_the_condition(tmp_path):
    result = given(SUBSET, PROOF)
    with pytest.warns(TrustWarning) as raised:
        result.getDesignValues()
    assert "off the limit state" in str(raised[-1].message)
    result.exportReport(tmp_path / "report.html", 1e-3)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "off the limit state" in page and "into account what was observed" in page


def test_two_models_with_one_output_name_are_told_apart():
    inputs = PROOF.inputs
    coded = ot.PythonFunction(2, 1, func_sample=lambda x: 5.5 - np.array(x)[:, :1])
    result = run(
        MONTE_CARLO, event_of("R - S - 2", inputs), PROOF.box, Condition=event_of(coded, inputs)
    )
    assert "Pf of R - S - 2 < 0, given the condition's y0 < 0" in str(result)
    level = ot.SymbolicFunction(["R", "S"], ["R - S"])
    failure, carried = event_of(level, inputs, threshold=2), event_of(level, inputs, ot.Greater())
    assert "Pf of y0 < 2, given y0 > 0" in str(
        run(MONTE_CARLO, failure, PROOF.box, Condition=carried)
    )

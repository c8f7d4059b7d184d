"""Designs that runs confirm, and results for one design alone."""

import pickle

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr, ndtri

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution
from tests import constants
from tests.oracles import event_of, joint
from tests.support import (
    IMPORTANCE,
    LINES,
    SUBSET,
    Spy,
    assert_bounds,
    configured,
    doubts_expected,
    words_of,
)

INPUTS = joint(t=ot.Normal(9.0, 0.5), S=ot.Normal(5.0, 1.0))
LOAD, TARGET = {"S.mu": (4.8, 5.2)}, 1e-4
#: The range of each design variable, and the deviation of the margin.
VARIABLES = {"t": ((8, 10), 1.0), "t.mu": ((8.5, 10), 1.25**0.5)}


def studied(algorithm, name="t", load=LOAD, **settings):
    spy, box = Spy(np.subtract), ImpreciseDistribution(INPUTS, {name: VARIABLES[name][0], **load})
    algo = configured(algorithm, event_of(spy.function, INPUTS), box, **settings)
    algo.run()
    return algo, spy


def assert_close_and_safe(design, name, exact):
    """A design is unsafe once in 40 runs, and then by a fraction of its margin of error."""
    assert -0.002 < design.getParameterValue(name) / exact - 1 < 0.01


@pytest.mark.parametrize(
    "algorithm, name, kriging",
    [(SUBSET, "t", None), (LINES, "t.mu", None), (IMPORTANCE, "t", AdaptiveKriging())],
)
def test_runs_confirm_a_design_and_join_the_result(algorithm, name, kriging, tmp_path):
    algo, spy = studied(algorithm, name, Kriging=kriging)
    before, design = algo.getResult(), algo.computeDesign(name, TARGET)
    assert_close_and_safe(design, name, 5.2 - ndtri(TARGET) * VARIABLES[name][1])
    assert design.getConfidenceInterval().getUpperBound()[0] <= TARGET
    result = algo.getResult()
    assert result.getCallsNumber() == spy.calls >= before.getCallsNumber()
    assert len(result._record.parts) > len(before._record.parts)
    result.save(tmp_path / "result")
    again = otniss.load(tmp_path / "result").getUpperBound(design)
    assert again.getValue() == pytest.approx(design.getValue(), rel=1e-3)


@pytest.mark.slow
def test_a_design_under_a_free_box():
    load = {"S": otniss.ProbabilityBox(ot.Normal(4.8, 1.0), ot.Normal(5.2, 1.0))}
    algo, spy = studied(LINES, load=load)
    assert_close_and_safe(design := algo.computeDesign("t", TARGET), "t", 5.2 - ndtri(TARGET))
    assert algo.getResult().getCallsNumber() == spy.calls
    assert "Only for t = " in str(algo.getResult().getResultWithin(design))


@pytest.mark.slow
@doubts_expected
@pytest.mark.parametrize("seed", [1, 2])
def test_the_other_constants_are_at_their_worst(seed):
    study = constants.Study(seed)
    (algo := configured(SUBSET, study.event, study.box)).run()
    exact, target = study.design
    assert_close_and_safe(algo.computeDesign("c0", target), "c0", exact)


def test_one_design_is_printed_ranked_and_reported_without_a_call(tmp_path):
    algo, spy = studied(LINES)
    result, calls = algo.getResult(), spy.calls
    chosen = result.getResultWithin(design := result.computeDesign("t", TARGET))
    t = design.getParameterValue("t")
    for copy in (chosen, pickle.loads(pickle.dumps(chosen))):
        assert_bounds(copy, {"lower": ndtr(4.8 - t), "upper": ndtr(5.2 - t)})
        assert list(copy.getFirstOrderIndices()) == pytest.approx([0, 1], abs=0.01)
    assert chosen.getLearningTable().getDescription()[0] == "S.mu"
    result.exportReport(tmp_path / "report.html", TARGET, within=design)
    text = words_of((tmp_path / "report.html").read_text("utf-8"))
    assert " meets the target" in text and f"Only for t = {t:.4g}" in text
    assert spy.calls == calls
    with pytest.raises(ValueError, match="merge whole results"):
        otniss.merge([chosen, result])
    with pytest.raises(ValueError, match="is no design"):
        result.getResultWithin(result.getUpperBound())


def test_what_cannot_be_designed_costs_no_call():
    algo, spy = studied(LINES)
    calls = spy.calls
    with pytest.raises(ValueError, match="must be a probability"):
        algo.computeDesign("t", 3.8)
    with pytest.raises(ValueError, match="no value in the range is enough"):
        algo.computeDesign("t", 1e-12)
    algo.setKriging(AdaptiveKriging())
    with pytest.raises(ValueError, match="call run"):
        algo.computeDesign("t", TARGET)
    assert spy.calls == calls == algo.getResult().getCallsNumber()

"""Moments, CDFs and quantiles on Kriging."""

import pickle

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr, ndtri

import otniss
from otniss import AdaptiveKriging
from tests.oracles import joint
from tests.support import Spy, assert_bounds, doubts_expected, run

MOMENTS = otniss.ImpreciseMomentSimulation


def product():
    """a b² / c of lognormal inputs is lognormal: `exact` takes its two parameters."""
    inputs = joint(a=ot.LogNormal(9.0, 0.2), b=ot.LogNormal(0.0, 0.1), c=ot.LogNormal(-5.0, 0.15))
    box = otniss.ImpreciseDistribution(inputs, {"a.muLog": (8.9, 9.1), "b.sigmaLog": (0.08, 0.12)})

    def exact(formula):
        values = [
            formula(m, np.sqrt(0.0625 + 4 * s**2)) for m in (13.9, 14.1) for s in (0.08, 0.12)
        ]
        return {"lower": min(values), "upper": max(values)}

    return Spy(lambda a, b, c: a * b**2 / c, 3), box, exact


def queries(result):
    return [result.getMean(), result.getVariance(), result.getCDF(2e6), result.getQuantile(0.9)]


FORMULAS = [
    lambda m, s: np.exp(m + s**2 / 2),
    lambda m, s: np.exp(2 * m + s**2) * np.expm1(s**2),
    lambda m, s: ndtr((np.log(2e6) - m) / s),
    lambda m, s: np.exp(m + s * ndtri(0.9)),
]


@pytest.mark.slow
@pytest.mark.parametrize("kriging", [None, AdaptiveKriging()])
def test_every_quantity_is_right_and_survives_a_file_and_a_pickle(kriging, tmp_path):
    spy, box, exact = product()
    result = run(MOMENTS, spy.function, box, Kriging=kriging)
    assert result.getCallsNumber() == spy.calls and (kriging is None or spy.calls < 50)
    result.save(tmp_path / "moments.otniss")
    loaded = otniss.load(tmp_path / "moments.otniss")
    for own, again, formula in zip(queries(result), queries(loaded), FORMULAS):
        assert_bounds(own, exact(formula), 0.08)
        assert str(own) == str(again) == str(pickle.loads(pickle.dumps(own)))
    if kriging:
        x, y = loaded.getTrainingInputSample(), loaded.getTrainingOutputSample()
        np.testing.assert_allclose(loaded.getKrigingMetaModel()(x), y, rtol=1e-3)
        assert loaded.getLeaveOneOutScore() > 0.99


@doubts_expected
def test_the_error_bars_hold_the_error_of_a_surrogate_that_was_cut_short():
    model = ot.SymbolicFunction(["x", "y"], ["sin(2 * x) + y * cos(x)"])
    box = otniss.ImpreciseDistribution(ot.Normal(2), {"X0.mu": (-0.2, 0.2)})
    short = run(MOMENTS, model, box, Kriging=AdaptiveKriging(), MaximumCallsNumber=10)
    plain = run(MOMENTS, model, box)
    assert not short.hasConverged()
    for query in ("getMean", "getVariance", "getCDF", "getQuantile"):
        arguments = [0.7] * (query in ("getCDF", "getQuantile"))
        rough, fine = (getattr(r, query)(*arguments).getUpperBound() for r in (short, plain))
        assert rough.getStandardDeviation() > 4 * fine.getStandardDeviation()
        assert abs(rough.getValue() - fine.getValue()) < 5 * rough.getStandardDeviation()


@pytest.mark.slow
def test_several_outputs_a_constant_going_on_and_merging():
    model = ot.SymbolicFunction(["x", "k"], ["1e9 + k * x", "x^2 * 1e-9"])
    inputs = joint(x=ot.Normal(3.0, 1.0), k=ot.Normal())
    box = otniss.ImpreciseDistribution(inputs, {"x.mu": (2.8, 3.2), "k": (1, 2)})
    first = run(MOMENTS, model, box, 2048, Kriging=AdaptiveKriging())
    again = run(MOMENTS, model, box, 2048, Kriging=AdaptiveKriging(), PreviousResult=first)
    assert again.getCallsNumber() - first.getCallsNumber() < 6 < first.getCallsNumber() < 40
    for result in (again, otniss.merge([first, run(MOMENTS, model, box, 2048)])):
        assert_bounds(result.getVariance(0), {"lower": 1, "upper": 4})
        assert_bounds(result.getMean(1), {"lower": 8.84e-9, "upper": 11.24e-9}, 0.03)


def test_the_moments_of_an_external_model_are_learned_round_by_round(tmp_path):
    model = otniss.ExternalFunction(["x"], ["y"], tmp_path / "journal")
    box = otniss.ImpreciseDistribution(ot.Normal(), {"X0.mu": (1, 2)})
    for _ in range(30):
        try:
            result = run(MOMENTS, model, box, Kriging=AdaptiveKriging())
            break
        except otniss.PendingCalls as pending:
            x = np.array(pending.getInputSample())
            model.record(x, 3 * x + 1)
    assert_bounds(result.getMean(), {"lower": 4, "upper": 7})


def test_what_kriging_cannot_learn_is_named():
    box = otniss.ImpreciseDistribution(ot.Normal(), {"X0.mu": (0, 1)})
    with pytest.raises(ValueError, match="infinite at"):
        run(
            MOMENTS,
            Spy(lambda x: np.where(x > 2, np.inf, x), 1).function,
            box,
            Kriging=AdaptiveKriging(),
        )
    with pytest.warns(otniss.TrustWarning, match="same at every call"):
        run(MOMENTS, Spy(lambda x: 0 * x + 3, 1).function, box, Kriging=AdaptiveKriging())
    (kriging := AdaptiveKriging()).setLearningFunction("U")
    with pytest.raises(ValueError, match="does not suit moment"):
        run(MOMENTS, ot.SymbolicFunction(["x"], ["x"]), box, Kriging=kriging)

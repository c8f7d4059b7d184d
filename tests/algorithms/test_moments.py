"""Moments, the CDF and quantiles; and the ratio function."""

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr, ndtri

from otniss import ImpreciseDistribution, ImpreciseMomentSimulation, TrustWarning, usecases
from tests import oracles
from tests.oracles import joint
from tests.support import (
    IMPORTANCE,
    LINES,
    SIGMAS,
    assert_agrees,
    assert_bounds,
    assert_indices,
    doubts_expected,
    ends,
    run,
    solve,
)

TOY = usecases.ToyCase(1)
INPUTS = joint(a=ot.Normal(), b=ot.Gumbel())
RANGES = {"a.mu": (0.0, 1.0), "a.sigma": (0.8, 1.2), "b.beta": (0.5, 1.0)}
BOX = ImpreciseDistribution(INPUTS, RANGES)
MODEL = ot.SymbolicFunction(["a", "b"], ["a", "a + b"])


def variance_of_sum(mu, sigma, beta):
    return sigma**2 + (np.pi * beta) ** 2 / 6 + 0 * mu


@pytest.mark.parametrize("settings", [{}, {"ExpansionPoint": [0, 0, 1, 1]}, {"Sampling": "joint"}])
@doubts_expected
def test_the_toy_moments(settings):
    result = run(
        ImpreciseMomentSimulation,
        TOY.model,
        TOY.box,
        50_000 if "Sampling" in settings else 5000,
        **settings,
    )
    prefix = "cut_" if "ExpansionPoint" in settings else ""
    for moment, exact in (
        (result.getMean(), TOY.exact["mean"]),
        (result.getRawMoment(2), TOY.exact["second_moment"]),
    ):
        assert_bounds(moment, exact)
        assert_agrees(
            moment.getConstant(), moment._sensitivity.constant_error, exact[f"{prefix}constant"]
        )
        low, high = ends(moment.getFirstOrderIndicesInterval(0.9999))
        assert (low <= exact[f"{prefix}first"]).all() and (exact[f"{prefix}first"] <= high).all()
        assert "Sampling" in settings or (high - low).max() < 0.1


@pytest.mark.parametrize("point", [None, [0.5, 1.2, 1.0]])
def test_the_variance(point):
    variance = run(ImpreciseMomentSimulation, MODEL, BOX, ExpansionPoint=point).getVariance(1)
    assert_bounds(
        variance, {"lower": variance_of_sum(0, 0.8, 0.5), "upper": variance_of_sum(0, 1.2, 1)}, 0.02
    )
    assert_indices(variance, oracles.decomposition(variance_of_sum, list(RANGES.values())), 0.2)


def test_the_cdf_and_quantiles():
    result = run(ImpreciseMomentSimulation, MODEL, BOX)
    assert_bounds(result.getCDF(-1.0), {"lower": ndtr(-2.5), "upper": ndtr(-1 / 1.2)})
    assert_bounds(result.getCDF(3.0, "y0"), {"lower": ndtr(2 / 1.2), "upper": ndtr(3.75)}, 0.01)
    assert ends(result.getCDF(99.0).getBounds()).tolist() == [1, 1]
    # A quantile's error is that of the CDF, under 0.002, over a density of 0.09 or more.
    assert ends(result.getQuantileBounds(0.95)) == pytest.approx(
        [0.8 * ndtri(0.95), 1 + 1.2 * ndtri(0.95)], abs=0.06
    )
    with pytest.warns(TrustWarning, match="too few points"):
        result.getQuantileBounds(1 - 1e-9)


@pytest.mark.parametrize("settings", [{}, {"Sampling": "joint"}, {"ExpansionPoint": [0.5, 1.2, 1]}])
@pytest.mark.filterwarnings("ignore::otniss.TrustWarning")
def test_an_offset_only_shifts_the_mean(settings):
    model = ot.SymbolicFunction(["a", "b"], ["a + b", "a + b + 1e6"])
    result = run(ImpreciseMomentSimulation, model, BOX, 2000, **settings)
    for query, shift in ((result.getMean, 1e6), (result.getVariance, 0)):
        plain, moved = query(0), query(1)
        assert ends(moved.getBounds()) - shift == pytest.approx(ends(plain.getBounds()), rel=1e-5)
        assert np.array(moved.getIndicesSample()) == pytest.approx(
            np.array(plain.getIndicesSample()), abs=1e-6
        )
        errors = [each.getUpperBound().getStandardDeviation() for each in (plain, moved)]
        assert errors[0] == pytest.approx(errors[1], rel=1e-4)


@doubts_expected
def test_a_heavy_tailed_output_is_flagged():
    inputs = joint(**{f"x{i}": ot.LogNormal() for i in range(8)})
    product = ot.SymbolicFunction(inputs.getDescription(), ["*".join(inputs.getDescription())])
    with pytest.warns(TrustWarning, match=r"upper bound of Var\[y0\] cannot be trusted"):
        box = ImpreciseDistribution(inputs, {"x0.muLog": (0, 0.1)})
        bound = run(ImpreciseMomentSimulation, product, box).getVariance().getUpperBound()
    assert not bound.isReliable() and bound.getConfidenceInterval().getLowerBound()[0] >= 0


def test_a_constant_output():
    result = run(ImpreciseMomentSimulation, ot.SymbolicFunction(["a", "b"], ["0.1"]), BOX, 500)
    assert ends(result.getMean().getBounds()).tolist() == [0.1, 0.1]
    assert ends(result.getVariance().getBounds()).tolist() == [0, 0] and "E[y0]" in str(result)


def test_a_target_variation_stops_early():
    result = run(ImpreciseMomentSimulation, MODEL, BOX, 10**7, MaximumCoefficientOfVariation=0.01)
    assert result.hasConverged() and result.getCallsNumber() < 50_000


def given(law, box=BOX):
    x = law.getSample(20_000)
    algo = ImpreciseMomentSimulation.FromSample(box, x, MODEL(x), law)
    algo.run()
    return algo.getResult()


def test_a_given_design_is_reweighted_in_its_precise_inputs_too():
    result = given(
        joint(a=ot.Normal(0.5, 1.6), b=ot.Gumbel(1.5, 0.5)),
        ImpreciseDistribution(INPUTS, {"a.mu": (0.5, 1)}),
    )
    assert_bounds(
        result.getMean(1), {"lower": 0.5 + np.euler_gamma, "upper": 1 + np.euler_gamma}, 0.02
    )
    assert result.getCallsNumber() == 0 and result.getWarnings() == []


@pytest.mark.parametrize(
    "design, message",
    [(ot.Uniform(-2.0, 3.0), "not cover the box"), (ot.Normal(0.0, 0.3), "cannot be trusted")],
    ids=["too short", "too narrow"],
)
@doubts_expected
def test_a_given_design_that_does_not_cover_the_box_warns(design, message):
    with pytest.warns(TrustWarning, match=message):
        result = given(joint(a=design, b=ot.Gumbel()))
    assert message in str(result.getWarnings())


def test_bad_moment_input_is_refused():
    x = INPUTS.getSample(10)
    with pytest.raises(ValueError, match="10 points and the output sample 5"):
        ImpreciseMomentSimulation.FromSample(BOX, x, MODEL(x[:5]), INPUTS)
    with pytest.raises(ValueError, match="cannot come from"):
        ImpreciseMomentSimulation.FromSample(
            BOX, x, MODEL(x), joint(a=ot.Uniform(5, 6), b=ot.Gumbel())
        )
    with pytest.raises(ValueError, match="cannot honour setBoundRefinement"):
        run(ImpreciseMomentSimulation, MODEL, BOX, BoundRefinement=True)
    with pytest.raises(ValueError, match="unknown output 2"):
        run(ImpreciseMomentSimulation, MODEL, BOX, 2000).getMean(2)


class TestRatio:
    case, reference = usecases.RatioExample(), [1, 1, 1]

    @pytest.mark.parametrize("names", ["v1", "v2", "v3", "v1,v3"])
    @doubts_expected
    def test_the_tabulated_ratios(self, names):
        result = solve(IMPORTANCE, self.case, 10_000)
        ratio = result.getRatioFunction(self.reference, names.split(","), together=True)
        error = result.getRatioStandardDeviationFunction(
            self.reference, names.split(","), together=True
        )
        for variance, exact in zip(self.case.exact["variances"], self.case.exact["ratios"][names]):
            q = [(variance - 0.1) / 0.9]
            assert abs(ratio(q)[0] - exact) < SIGMAS * error(q)[0] < 0.1
        assert ratio([1])[0] == pytest.approx(1) and error([1])[0] < 1e-12

    def test_the_required_change(self):
        result = solve(LINES, self.case, 2048)
        assert list(result.computeRequiredChange(self.reference, "v1", 0.2)) == pytest.approx(
            [0.37], abs=0.01
        )
        both = result.computeRequiredChange(self.reference, ["v1", "v3"], 0.2)
        assert list(both) == pytest.approx([0.52, 0.52], abs=0.01)
        assert result.getRatioFunction(self.reference, ["v1", "v3"])(both)[0] == pytest.approx(0.2)
        assert result.computeRequiredChange([0.37, 1, 1], ["v1"], 2)[0] > 0.37
        with pytest.raises(ValueError, match="no value in the box.*best is 0.[67]"):
            result.computeRequiredChange(self.reference, ["v2"], 0.2)

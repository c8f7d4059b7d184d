"""Constants in intervals and narrow laws, with every algorithm and every other feature."""

import pickle

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr, ndtri

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, TrustWarning
from tests import constants, oracles
from tests.generated import verdict
from tests.oracles import event_of, joint
from tests.support import (
    IMPORTANCE,
    LINES,
    MONTE_CARLO,
    SUBSET,
    Spy,
    assert_agrees,
    assert_bounds,
    assert_indices,
    assert_value,
    doubts_expected,
    each_algorithm,
    ends,
    run,
    solve,
)

PAIR = joint(k=ot.Normal(), S=ot.Normal())
SHIFT = oracles.Problem(PAIR, {"k": (1, 2), "S.mu": (-0.2, 0.2)}, "k - S", lambda k, m: ndtr(m - k))


@each_algorithm
def test_bounds_function_and_indices(algorithm):
    spy = Spy(np.subtract)
    result = run(
        algorithm,
        event_of(spy.function, PAIR),
        SHIFT.box,
        40_000 if algorithm is MONTE_CARLO else None,
    )
    assert result.getCallsNumber() == spy.calls
    calls = np.vstack(spy.batches)[:, 0]
    assert calls.min() == 1 and calls.max() == 2
    assert_bounds(result, SHIFT.exact)
    assert_value(result, [1.37, 0.1], SHIFT.pf(1.37, 0.1))
    assert_agrees(
        result.getConstant(), result.getConstantStandardDeviation(), SHIFT.exact["constant"]
    )
    assert_indices(result, SHIFT.exact)
    assert "values of: k." in str(result)


@pytest.mark.parametrize(
    "algorithm, problem",
    [
        (SUBSET, constants.three_dimensions()),
        (LINES, constants.resonance()),
        (IMPORTANCE, constants.skewed()),
        (LINES, constants.no_scatter()),
        (LINES, constants.constants(10)),
    ],
    ids=["narrow laws", "resonance", "non-normal", "no scatter", "ten constants"],
)
@pytest.mark.slow
def test_hard_shapes(algorithm, problem):
    result = solve(algorithm, problem)
    assert_bounds(result, problem.exact)
    if "first" in problem.exact:
        assert np.array(result.getFirstOrderIndices()) == pytest.approx(
            problem.exact["first"], abs=0.1
        )


@each_algorithm
def test_one_surrogate_spans_the_stations(algorithm, tmp_path):
    spy = Spy(np.subtract)
    size = {LINES: 128, MONTE_CARLO: 40_000}.get(algorithm, 3000)
    result = run(
        algorithm, event_of(spy.function, PAIR), SHIFT.box, size, Kriging=AdaptiveKriging()
    )
    assert result.getCallsNumber() == spy.calls <= 30
    assert_bounds(result, SHIFT.exact)
    result.save(tmp_path / "result")
    assert otniss.load(tmp_path / "result").getKrigingMetaModel()([1.5, 1.0])[0] == pytest.approx(
        0.5, abs=0.02
    )


def test_peaks_that_the_stations_cannot_resolve_are_not_trusted():
    """The constant scales a second input, which changes the index far more than a sweep shows."""
    inputs = joint(**dict.fromkeys("abkl", ot.Normal()))
    event = event_of("4 - a - 2 * b * sin(40 * k * l) * sin(31 * (k - l))", inputs)
    with pytest.warns(TrustWarning, match="may have been missed between the runs"):
        run(LINES, event, ImpreciseDistribution(inputs, {"k": (0, 1), "l": (0, 1)}), 64)


def test_a_constant_without_effect_leaves_the_bounds_in_order():
    box = ImpreciseDistribution(PAIR, {"k": (1, 2)})
    for _ in range(6):
        result = run(MONTE_CARLO, event_of("1 - S", PAIR), box, 1000)
        assert result.getLowerBound().getValue() <= result.getUpperBound().getValue()
        assert_bounds(result, dict.fromkeys(("lower", "upper"), ndtr(-1)))


def test_moments():
    model = ot.SymbolicFunction(["k", "S"], ["3 + k^2 * (1 + S)", "S - k"])
    result = run(otniss.ImpreciseMomentSimulation, model, SHIFT.box, 4000)
    assert_bounds(result.getMean(), {"lower": 3.8, "upper": 7.8})
    assert_bounds(result.getVariance(), {"lower": 1, "upper": 16})
    assert_bounds(result.getCDF(-1.0, 1), {"lower": ndtr(-0.2), "upper": ndtr(1.2)})
    exact = ndtri(0.9) + np.array([-2.2, -0.8])
    assert ends(result.getQuantileBounds(0.9, 1)) == pytest.approx(exact, abs=0.05)
    assert (
        pickle.loads(pickle.dumps(result.getVariance())).getBounds()
        == result.getVariance().getBounds()
    )
    assert "Interpolated between separate runs" in str(result)


def test_moments_of_an_output_that_is_not_random_raise_no_warning():
    model = ot.SymbolicFunction(["k", "S"], ["k^2"])
    mean = run(otniss.ImpreciseMomentSimulation, model, SHIFT.box, 500).getMean()
    assert ends(mean.getBounds()) == pytest.approx([1, 4], rel=1e-3)
    assert not mean.getWarnings()


@doubts_expected
def test_stations_that_only_give_a_limit_do_not_bend_a_cdf():
    """Below k = 1.6 or so, no point of a station lies under the threshold."""
    model = ot.SymbolicFunction(["k", "S"], ["S - 6 * k"])
    cdf = run(otniss.ImpreciseMomentSimulation, model, SHIFT.box, 4000).getCDF(-13.0)
    for k in (1.75, 1.85, 2.0):
        bound = cdf.getUpperBound({"k": k})
        assert_agrees(bound.getValue(), bound.getStandardDeviation(), ndtr(6 * k - 12.8))
    assert cdf.getLowerBound().getValue() < 1e-4


@doubts_expected
def test_levels_that_end_at_the_lower_bound_only_concern_that_bound():
    result = run(SUBSET, SHIFT.event, ImpreciseDistribution(PAIR, {"k": (3, 14)}), 300)
    assert result.hasConverged()
    assert "the minimum probability" in " ".join(result.getWarnings())
    shallow = result.getResultWithin({"k": (3, 5)})
    assert "the minimum probability" not in " ".join(shallow.getWarnings())


def test_saving_merging_and_going_on(tmp_path):
    first, second = (solve(IMPORTANCE, SHIFT) for _ in range(2))
    first.save(tmp_path / "result")
    for copy in (otniss.load(tmp_path / "result"), pickle.loads(pickle.dumps(first))):
        assert str(copy) == str(first)
    merged = otniss.merge([first, second])
    assert_bounds(merged, SHIFT.exact)
    assert merged.getStandardDeviation() < first.getStandardDeviation()
    more = solve(IMPORTANCE, SHIFT, 4000, PreviousResult=first)
    assert_bounds(more, SHIFT.exact)
    assert more.getCallsNumber() < 2.3 * first.getCallsNumber()
    with pytest.raises(ValueError, match="only Kriging can go on to another box"):
        run(
            IMPORTANCE,
            SHIFT.event,
            ImpreciseDistribution(PAIR, {"k": (1, 3)}),
            PreviousResult=first,
        )


def test_a_constraint_fuzzy_values_and_evidence():
    fuzzy = ImpreciseDistribution(PAIR, {"k": otniss.FuzzyNumber(1, 1.5, 2)})
    cut = ends(run(LINES, SHIFT.event, fuzzy).getAlphaCut(0.5))
    assert cut == pytest.approx(ndtr([-1.75, -1.25]), rel=0.01)
    evidence = otniss.EvidenceStructure([(1, 1.4, 0.3), (1.3, 2, 0.7)])
    result = run(LINES, SHIFT.event, ImpreciseDistribution(PAIR, {"k": evidence}))
    assert ends(result.getBeliefPlausibility(0.12)) == pytest.approx([0.7, 1])
    box = ImpreciseDistribution(PAIR, SHIFT.parameters)
    box.setConstraint(ot.LevelSet(ot.SymbolicFunction(["k", "m"], ["k - m"]), ot.Greater(), 1.3))
    result = run(LINES, SHIFT.event, box)
    assert_bounds(result, {"lower": ndtr(-2.2), "upper": ndtr(-1.3)})
    assert "k" in str(result.getLearningTable())


def test_any_way_to_name_a_constant():
    law = ot.Normal(
        [0.0, 0.0, 0.0],
        [1.0] * 3,
        ot.CorrelationMatrix(3, [1, 0.5, 0.5] * 1 + [0.5, 1, 0.5] + [0.5, 0.5, 1]),
    )
    law.setDescription(["a", "k", "b"])
    dirac = joint(a=ot.Normal(), k=ot.Dirac(7.0), b=ot.Normal())
    boxes = {
        3**0.5: ImpreciseDistribution(law, {"k": (3, 4)}),
        2**0.5: ImpreciseDistribution(dirac, {"k.point": (3, 4)}),
        2.0**0.5 + 1e-12: ImpreciseDistribution.FromFunction(
            lambda t: joint(a=ot.Normal(), k=ot.Dirac(t[0]), b=ot.Normal()), {"c": (3, 4)}
        ),
    }
    for deviation, box in boxes.items():
        assert box.getDistribution([3.5]).getMarginal(1).getMean()[0] == 3.5
        result = run(LINES, event_of("k - a - b", dirac), box, 64)
        assert_bounds(result, {"lower": ndtr(-4 / deviation), "upper": ndtr(-3 / deviation)})


def test_what_cannot_work_is_refused_before_any_call():
    spy = Spy(np.subtract)
    with pytest.raises(ValueError, match="local sampling cannot reweight the constant 'k'"):
        run(SUBSET, event_of(spy.function, PAIR), SHIFT.box, ExpansionPoint=[1.5, 0.0])
    with pytest.raises(ValueError, match="a constant has no other parameter"):
        ImpreciseDistribution(PAIR, {"k": (1, 2), "k.sigma": (1, 2)})
    with pytest.raises(ValueError, match="copula other than the normal one"):
        ImpreciseDistribution(
            joint(ot.ClaytonCopula(2), k=ot.Normal(), S=ot.Normal()), {"k": (1, 2)}
        )
    x = PAIR.getSample(10)
    with pytest.raises(ValueError, match="the constant 'k'"):
        otniss.ImpreciseMomentSimulation.FromSample(SHIFT.box, x, x, PAIR)
    assert spy.calls == 0


@doubts_expected
@pytest.mark.parametrize("calls", [4, 600, 3000, 9000])
@pytest.mark.parametrize("algorithm", [SUBSET, IMPORTANCE])
def test_a_budget_leaves_a_result_that_says_so(algorithm, calls):
    result = solve(algorithm, SHIFT, 3000, MaximumCallsNumber=calls)
    assert result.getCallsNumber() <= calls and not result.hasConverged()
    low, high = ends(result.getUpperBound().getConfidenceInterval(0.999))
    assert low <= SHIFT.exact["upper"] <= high


@doubts_expected
@pytest.mark.parametrize(
    "formula, value", [("k + 50 - S", 0), ("k - 50 - S", 1), ("k - 1.4", [0, 1])]
)
def test_nothing_fails_or_everything_does(formula, value):
    result = run(MONTE_CARLO, event_of(formula, PAIR), SHIFT.box, 1000)
    assert np.all(ends(result.getBounds()) == value) and str(result)


@doubts_expected
def test_a_fragility_curve_runs_from_0_to_1():
    box = ImpreciseDistribution(PAIR, {"k": (-6, 6), "S.mu": (-0.2, 0.2)})
    result = run(MONTE_CARLO, SHIFT.event, box)
    for k in (-1.5, 0.3, 2.0):
        bound = result.getUpperBound({"k": k})
        assert_agrees(bound.getValue(), bound.getStandardDeviation(), ndtr(0.2 - k))


def test_a_bound_far_below_the_last_level_is_refined():
    inputs = joint(a=ot.Normal(), b=ot.Normal())
    box = ImpreciseDistribution(inputs, {"a.sigma": (0.35, 1.2)})
    result = run(SUBSET, event_of("4 - a - b / 10", inputs), box, BoundRefinement=True)
    exact = ndtr(-4 / np.hypot([0.35, 1.2], 0.1))
    assert exact[0] < 1e-25 and result.getCallsNumber() < 130_000
    assert_bounds(result, dict(zip(["lower", "upper"], exact)))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [SUBSET, LINES])
def test_the_worst_case_is_at_a_corner_where_another_load_governs(algorithm):
    result = solve(algorithm, constants.calibration())
    assert_agrees(float(bound := result.getUpperBound()), bound.getStandardDeviation(), 4.49e-3)
    assert (bound.getParameterValue("c"), bound.getParameterValue("k")) == (0, 1)


@pytest.mark.parametrize("algorithm", [SUBSET, LINES])
def test_where_pf_is_zero_that_is_said_and_the_rest_is_served(algorithm):
    problem = constants.corrosion()
    result = solve(algorithm, problem)
    assert result.getLowerBound().getValue() == 0 and "Pf is 0 over a part" in str(result)
    assert result.getUpperBound({"y": (0, 6.5)}).getValue() == 0
    for y in (7.4, 8.0):
        assert_value(result, [y], problem.pf(y))
    assert 7.3 < result.computeDesign("y", 1e-3).getParameterValue("y") < 7.352


@pytest.mark.slow
def test_each_family_has_its_own_bounds_across_the_stations():
    inputs = joint(R=ot.Normal(10, 1), S=ot.Normal(5, 1), c=ot.Dirac(0.0))
    rivals = otniss.Alternatives([ot.Normal(5, 1), ot.Gumbel(0.8, 4.5), ot.Uniform(3, 6)])
    box = ImpreciseDistribution(inputs, {"S": rivals, "c": (0, 1)})
    result = run(SUBSET, event_of("R - S - c", inputs), box)
    assert_bounds(result, {"lower": 2.38e-6, "upper": 7.74e-3})
    uniform = result.getResultWithin({"S.family": "Uniform"})
    assert_bounds(uniform, {"lower": 2.38e-6, "upper": 1.27e-4}, 0.3)
    assert "Only for S.family = Uniform" in str(uniform)


@pytest.mark.slow
def test_a_correlation_length_gets_stations():
    def sections(theta):
        gaps = np.subtract.outer(range(12), range(12))
        matrix = np.where(gaps, 0.999 * np.exp(-((gaps / theta[0]) ** 2)), 1.0)
        return ot.Normal([0.0] * 12, [1.0] * 12, ot.CorrelationMatrix(12, matrix.ravel().tolist()))

    event = event_of(f"3.5 - max({', '.join(f'X{i}' for i in range(12))})", ot.Normal(12))
    result = run(SUBSET, event, ImpreciseDistribution.FromFunction(sections, {"L": (0.5, 3)}))
    assert_bounds(result, {"lower": 1.83e-3, "upper": 2.79e-3})
    assert "values of: L." in str(result)


@pytest.mark.slow
@doubts_expected
def test_generated_studies_are_right_and_seldom_warn():
    rows = []
    for study in map(constants.Study, range(6)):
        warned, _, wrong = verdict(solve(SUBSET, study), study.exact)
        assert warned or not wrong, study
        rows.append(warned)
    assert sum(rows) <= 2

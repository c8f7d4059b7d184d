"""Inputs whose CDF only lies between two others."""

import pickle

import numpy as np
import openturns as ot
import pytest
from scipy import stats
from scipy.optimize import linprog
from scipy.special import ndtr

import otniss
from otniss import AdaptiveKriging, Alternatives, ImpreciseDistribution, ProbabilityBox
from otniss.laws.free_boxes import CellSearch
from tests import open_families as cases
from tests.larger import extremes, system
from tests.oracles import event_of, joint
from tests.released import DATA
from tests.support import (
    IMPORTANCE,
    LINES,
    MONTE_CARLO,
    SUBSET,
    assert_bounds,
    doubts_expected,
    ends,
    run,
    solve,
)


@pytest.mark.parametrize("std", [None, 0.5, 3.5])
@pytest.mark.parametrize("share", [0.02, 0.3, 0.7, 0.97])
def test_the_box_of_moments_is_that_of_a_linear_programme(std, share):
    x = np.linspace(2, 12, 1001)
    moments = [x**0, x, (x - 5) ** 2][: 2 + bool(std)], [1, 5, (std or 0) ** 2][: 2 + bool(std)]
    left, right = ends(ProbabilityBox.FromMoments((2, 12), 5, std).getQuantileBounds(share))

    def most(rows):
        return -linprog(-1.0 * rows, A_eq=moments[0], b_eq=moments[1], method="highs").fun

    assert most(x < left - 0.02) <= share <= most(x < left + 0.02) + 1e-6
    assert most(x > right + 0.02) <= 1 - share <= most(x > right - 0.02) + 1e-6


def test_a_band_holds_the_true_cdf_as_often_as_it_says():
    rng, z, held = np.random.default_rng(0), np.linspace(-3, 3, 2001), 0
    for _ in range(300):
        left, right = ProbabilityBox.FromSample(rng.random(12), (0, 1), 0.8)._core.ends(z)
        held += ((left <= ndtr(z)) & (ndtr(z) <= right)).all()
    assert abs(held / 300 - 0.8) < 3.5 * (0.16 / 300) ** 0.5


def test_an_envelope_takes_every_parameter_and_every_family():
    box = ImpreciseDistribution(ot.Normal(), {"X0.mu": (1, 2), "X0.sigma": (1, 3)})
    np.testing.assert_allclose(
        ends(ProbabilityBox.FromEnvelope(box).getQuantileBounds(ndtr(-3))), [-8, -1]
    )
    rivals = ImpreciseDistribution(ot.Normal(), {"X0": Alternatives([box, ot.Uniform(4.0, 5.0)])})
    np.testing.assert_allclose(
        ends(ProbabilityBox.FromEnvelope(rivals).getQuantileBounds(0.5)), [1, 4.5]
    )


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_search_finds_the_extremes_of_its_cells(count):
    cells, rng = (
        ProbabilityBox(ot.Normal(-1.0, 1.0), ot.Normal(1.0, 1.0))._core,
        np.random.default_rng(1),
    )
    z, own, calls = rng.standard_normal((200, count)), frozenset(range(count)), []

    def model(x):
        calls.append(len(x))
        return np.hypot(x, 0.3).sum(axis=1)

    for sign in (1, -1):
        calls.clear()
        search = CellSearch(dict.fromkeys(own, cells), sign, own, own)
        found, x = search(model, z)
        assert sum(calls) <= search.cost * len(z)
        np.testing.assert_allclose(found, model(np.maximum(abs(z) - sign, 0)), rtol=2e-3)
        np.testing.assert_allclose(found, model(x))


@doubts_expected
@pytest.mark.parametrize(
    ("algorithm", "size"),
    [(LINES, 256), (SUBSET, 5000), (IMPORTANCE, 2000), (MONTE_CARLO, 600_000)],
)
def test_a_monotone_margin_needs_no_search(algorithm, size):
    case = cases.free_load()
    result = solve(algorithm, case, size)
    assert_bounds(result, case.exact, 0.5 if algorithm is MONTE_CARLO else 0.25)
    assert result.getCallsNumber() == case.spy.calls and "be monotonic" in str(result)


@pytest.mark.parametrize("kriging", [None, AdaptiveKriging()])
def test_two_boxes_are_pinned_saved_and_pickled(kriging, tmp_path):
    result = solve(LINES, case := cases.free_both(), 512, Kriging=kriging)
    assert_bounds(result, case.exact, 0.05)
    assert result.hasConverged() and result.getCallsNumber() == case.spy.calls
    table = result.getLearningTable()
    assert list(table.getDescription()) == ["S", "R"]
    exact = ndtr(-np.array([[5.75, 5.25], [6.0, 5.0]]) / 2**0.5)
    np.testing.assert_allclose(np.array(table.getSample())[:, 1:3], exact, rtol=0.1)
    result.save(tmp_path / "free.otniss")
    for copy in (otniss.load(tmp_path / "free.otniss"), pickle.loads(pickle.dumps(result))):
        assert str(copy) == str(result) and str(copy.getLearningTable()) == str(table)
    with pytest.raises(ValueError, match="not those"):
        otniss.load(tmp_path / "free.otniss", box=cases.free_load().box)
    if kriging is not None:
        assert result.getCallsNumber() < 30 and result.getKrigingMetaModel()([9, 7])[
            0
        ] == pytest.approx(2, 0.02)


def test_a_margin_that_is_not_monotone_is_searched_at_a_stated_cost():
    case = cases.resonance()
    with pytest.warns(UserWarning, match="not monotonic in a.* up to 13 model calls"):
        result = solve(LINES, case, 256)
    assert_bounds(result, case.exact, 0.05)
    assert result.getCallsNumber() == case.spy.calls
    result = solve(LINES, case, 512, Kriging=AdaptiveKriging())
    assert_bounds(result, case.exact, 0.06)
    assert result.getCallsNumber() < 50


@pytest.mark.filterwarnings("ignore:The margin is not monotonic")
def test_a_slope_that_only_turns_where_it_fails_is_found_after_the_run():
    inputs = joint(a=ot.Normal(), b=ot.Normal())
    event = event_of("5 - b + a * (b < 4 ? 0.001 : -0.2 * (b - 4))", inputs)
    box = ImpreciseDistribution(inputs, {"a": ProbabilityBox(ot.Dirac(-1.0), ot.Dirac(1.0))})
    assert_bounds(run(LINES, event, box, 64), extremes(ndtr(-4 - 1 / np.array([0.8, 1.2]))), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kriging", [None, AdaptiveKriging()])
def test_it_mixes_with_parameters_and_with_constants(kriging):
    case = cases.free_load(**{"R.mu": (10.25, 10.75)})
    result = solve(LINES, case, 256, Kriging=kriging)
    assert_bounds(result, case.exact, 0.06)
    assert result.getUpperBound().getPoint() == [10.25]
    assert result.getUpperBound({"R.mu": 10.5}).getValue() == pytest.approx(ndtr(-5 / 2**0.5), 0.1)
    assert list(result.getLearningTable().getDescription()) == ["S", "R.mu"]
    assert result.getUpperResult().computeDesign("R.mu", 3e-4).getValue() <= 3e-4
    assert result.getBoundsSample()[1, 0] == result.getUpperBound().getValue()
    case = cases.free_load(R=(9.0, 9.5))
    assert_bounds(solve(LINES, case, 128, Kriging=kriging), extremes(ndtr([-3.5, -5.0])), 0.15)


@doubts_expected
@pytest.mark.parametrize(
    ("algorithm", "kriging"), [(SUBSET, None), (LINES, None), (LINES, AdaptiveKriging())]
)
def test_a_band_has_steps(algorithm, kriging, tmp_path):
    data, width = np.linspace(3, 7, 20), stats.kstwo.ppf(0.95, 20)
    case = cases.strength_and_load({"S": ProbabilityBox.FromSample(data, (0, 9))})
    masses = np.diff(np.r_[0, np.clip(np.arange(21) / 20 + np.c_[[-width, width]], 0, 1)[0], 1])
    upper = masses @ ndtr(np.r_[0, data, 9] - 10.5)
    lower = np.diff(np.r_[0, np.minimum(np.arange(21) / 20 + width, 1)]) @ ndtr(
        np.r_[0, data] - 10.5
    )
    result = solve(algorithm, case, Kriging=kriging)
    assert_bounds(result, {"lower": lower, "upper": upper}, 0.35)
    result.save(tmp_path / "band.otniss")
    assert (
        "data"
        in otniss.load(tmp_path / "band.otniss")
        .getImpreciseDistribution()
        .drawCDF("S")
        .getLegends()
    )


def test_a_lower_bound_of_zero_is_no_fault_and_a_system_is_one_event():
    inputs = joint(a=ot.Normal(), b=ot.Uniform(0.0, 1.0))
    members = [ot.SymbolicFunction(["a", "b"], [own]) for own in ("9 - a", "2 - b")]
    box = ImpreciseDistribution(inputs, {"a": ProbabilityBox.FromMoments((0, 10), 2.0)})
    result = run(MONTE_CARLO, system(ot.UnionEvent, members, inputs), box)
    assert result.hasConverged() and "lower bound is given as 0" in str(result)
    assert ends(result.getBounds()) == pytest.approx([0, 2 / 9], rel=0.02)


@doubts_expected
@pytest.mark.parametrize("most", [20, 400, 2300])
def test_a_budget_is_kept(most):
    result = solve(LINES, case := cases.free_both(), MaximumCallsNumber=most)
    assert case.spy.calls <= most and not result.hasConverged() and "NOT CONVERGED" in str(result)
    assert any("stopped early" in text for text in result.getWarnings())
    with pytest.raises(ValueError, match="before it had pinned"):
        result.getLearningTable()


def test_what_does_not_apply_says_why():
    result = solve(LINES, case := cases.free_load(), 64)
    moments = otniss.ImpreciseMomentSimulation(ot.SymbolicFunction(["R", "S"], ["S"]), case.box)
    for query in (
        result.getFunction,
        result.getFirstOrderIndices,
        result.drawBounds,
        result.drawIndices,
        moments.run,
        lambda: case.box.getDistribution([]),
        result.getRoots,
        lambda: solve(LINES, cases.free_both(), PreviousResult=result),
        lambda: solve(LINES, case, Kriging=AdaptiveKriging(), ErrorPolicy="safe"),
    ):
        with pytest.raises(ValueError, match="ProbabilityBox"):
            query()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ProbabilityBox(ot.Normal(2), ot.Normal()), "left must be of one input"),
        (lambda: ProbabilityBox(ot.Dirac(1.0), ot.Dirac(1.0)), "single value"),
        (lambda: ProbabilityBox.FromEnvelope(ot.Normal()), "ImpreciseDistribution"),
        (lambda: ProbabilityBox.FromSample([1, 2, 7], (0, 5)), "beyond its support"),
        (lambda: ProbabilityBox.FromSample([1, 2], (0, np.inf)), "finite ends"),
        (lambda: ProbabilityBox.FromSample([], (0, 1)), "values of one input"),
        (lambda: ProbabilityBox.FromMoments((0, 1), 1.0), "inside the support"),
        (lambda: ProbabilityBox.FromMoments((0, 1), 0.5, 0.6), "below 0.5"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.slow
def test_the_oscillator_takes_few_calls():
    result = solve(LINES, case := cases.free_oscillator(), 512, Kriging=AdaptiveKriging())
    assert result.getCallsNumber() <= 100 and result.getLearningTable().getDescription()[0] == "F"
    assert_bounds(result, case.exact, 0.1)


@pytest.mark.filterwarnings("ignore:The margin is not monotonic")
@pytest.mark.parametrize("kriging", [None, AdaptiveKriging()])
def test_one_input_turns_the_slope_of_another(kriging):
    inputs = joint(a=ot.Normal(), b=ot.Normal(), c=ot.Normal())
    box = ImpreciseDistribution(
        inputs, dict.fromkeys("ab", ProbabilityBox(ot.Dirac(-1.0), ot.Dirac(2.0)))
    )
    result = run(LINES, event_of("4 - a * b / 4 - c", inputs), box, 64, Kriging=kriging)
    assert_bounds(result, extremes(ndtr([-3, -4.5])), 0.1)


def test_a_stored_file_with_rivals_and_a_free_box_opens():
    result = otniss.load(DATA / "open-families-2.result")
    assert_bounds(result, extremes(ndtr(-np.array([4.5, 6.5]) / 2**0.5)), 0.1)
    assert result.getLowerBound().getFamilies() == {"R": "Normal[1]"}
    assert sorted(result.getLearningTable().getDescription()) == ["R.family", "S"]

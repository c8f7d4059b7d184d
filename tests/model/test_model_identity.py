"""The values of one model are never given, or pooled, for those of another."""

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, ResumableFunction, TrustWarning
from otniss.model.series import one_run
from tests.oracles import event_of, joint
from tests.support import (
    ALGORITHMS,
    LINES,
    MONTE_CARLO,
    SUBSET,
    Spy,
    assert_bounds,
    doubts_expected,
    run,
)

INPUTS = joint(R=ot.Normal(300, 25), S=ot.Normal(75, 7))
BOX = ImpreciseDistribution(INPUTS, {"R.mu": (285, 315)})
POINTS = np.array(np.meshgrid(np.linspace(200, 400, 5), np.linspace(50, 100, 4))).reshape(2, -1).T


def bar(area):
    return Spy(lambda r, s: r - 1000 * s / area)


def exact(area):
    k = 1000 / area
    lower, upper = ndtr((75 * k - np.array([315, 285])) / np.hypot(25, 7 * k))
    return {"lower": lower, "upper": upper}


def study(function, algorithm=LINES, size=None, **settings):
    ot.RandomGenerator.SetSeed(0)
    return run(algorithm, event_of(function, INPUTS), BOX, size, **settings)


@doubts_expected
def test_two_models_share_a_new_journal(tmp_path):
    for calls in (2000, 3):
        spies = bar(450), bar(330)
        functions = [
            ResumableFunction(spy.function, tmp_path / "j", batchSize=500) for spy in spies
        ]
        vector = ot.RandomVector(INPUTS)
        outputs = [ot.CompositeRandomVector(function, vector) for function in functions]
        union = ot.UnionEvent([ot.ThresholdEvent(own, ot.Less(), 0.0) for own in outputs])
        ot.RandomGenerator.SetSeed(0)
        assert_bounds(run(MONTE_CARLO, union, BOX, 2000), exact(330), 0.5)
        assert all(calls <= spy.calls <= calls + 7 for spy in spies)


@pytest.mark.parametrize("journal", [None, "journal"])
@pytest.mark.parametrize("same_object", [False, True])
def test_an_edited_model_is_called_afresh_and_the_old_calls_stay(tmp_path, journal, same_object):
    mesh = {"area": 450}
    spy, path = Spy(lambda r, s: r - 1000 * s / mesh["area"]), journal and tmp_path / journal
    function, paid = ResumableFunction(spy.function, path), []
    for mesh["area"] in (450, 350, 450, 350):
        function, before = (
            function if same_object else ResumableFunction(spy.function, path),
            spy.calls,
        )
        result = study(function, Kriging=AdaptiveKriging())
        assert_bounds(result, exact(mesh["area"]), 0.05)
        paid.append(spy.calls - before)
        assert paid[-1] <= result.getCallsNumber() + 3
    assert max(paid[2:]) <= 8 or not (journal or same_object)


@pytest.mark.parametrize("side", [1, -1])
def test_a_change_that_only_shows_near_failure_is_seen(tmp_path, side):
    def edited(r, s):
        return side * np.where(r - 2 * s < 30, r - 2.2 * s, r - 2 * s)

    ResumableFunction(Spy(lambda r, s: side * (r - 2 * s)).function, tmp_path / "j")(POINTS)
    values = ResumableFunction(Spy(edited).function, tmp_path / "j")(POINTS)
    assert np.ravel(values).tolist() == edited(*POINTS.T).tolist()


def test_a_sentinel_does_not_hide_a_change(tmp_path):
    def model(factor):
        return lambda r, s: np.where(s > 90, -1e30, np.where(r < 210, r - factor * s, r - 2 * s))

    ResumableFunction(Spy(model(2)).function, tmp_path / "j")(POINTS[::-1])
    values = ResumableFunction(Spy(model(2.1)).function, tmp_path / "j")(POINTS[::-1])
    assert np.ravel(values).tolist() == model(2.1)(*POINTS[::-1].T).tolist()


def test_a_formula_is_compared_at_every_point_for_nothing(tmp_path):
    def journalled(text):
        return ResumableFunction(ot.SymbolicFunction(["r", "s"], [text]), tmp_path / "j")

    journalled("r - 2 * s")(POINTS)
    same, other = journalled("r - s - s"), journalled("r - 2 * s + (r == 300) * (s < 70)")
    assert same(POINTS) != other(POINTS)
    assert (same.getModelCallsNumber(), other.getModelCallsNumber()) == (0, len(POINTS))


def test_the_recorded_sample_is_that_of_the_model_at_hand(tmp_path):
    for area, points in ((450, POINTS), (350, POINTS + 1)):
        ResumableFunction(bar(area).function, tmp_path / "j")(points)
    for area in (450, 350):
        function = ResumableFunction(bar(area).function, tmp_path / "j")
        r, s = np.array(function.getInputSample()).T
        assert len(r) >= len(POINTS)
        assert np.ravel(function.getOutputSample()) == pytest.approx(r - 1000 * s / area)


@pytest.mark.parametrize("shift, reused", [(0.0, range(48, 51)), (10.0, range(4))])
def test_a_noisy_solver_keeps_its_calls_unless_it_has_changed(shift, reused):
    """Of 50 journals. The shift is ten times the noise."""
    rng, state, count = np.random.default_rng(0), {"shift": 0.0}, 0
    spy = Spy(lambda r, s: r - 2 * s + state["shift"] + rng.standard_normal(len(r)))
    for _ in range(50):
        function, state["shift"] = ResumableFunction(spy.function), 0.0
        before, state["shift"] = function(POINTS), shift
        with one_run():
            count += function(POINTS) == before
    assert count in reused


@doubts_expected
def test_a_solver_that_no_longer_runs_is_named(tmp_path):
    study(ResumableFunction(bar(450).function, tmp_path / "calls"), MONTE_CARLO, 20)
    function = ResumableFunction(Spy(lambda r, s: np.nan * r).function, tmp_path / "calls")
    with pytest.warns(TrustWarning, match="does not run"):
        assert function.getInputSample().getSize() == 20
    with pytest.raises(RuntimeError, match="journal .*calls cannot be shown.*another tag"):
        study(function, MONTE_CARLO, 20, ErrorPolicy="failed")


def test_a_journal_does_not_hide_an_edit_from_a_previous_result(tmp_path):
    first = study(ResumableFunction(bar(450).function, tmp_path / "j"), Kriging=AdaptiveKriging())
    edited = ResumableFunction(bar(350).function, tmp_path / "j")
    with pytest.warns(TrustWarning, match="no longer gives the same value"):
        second = study(edited, Kriging=AdaptiveKriging(), PreviousResult=first)
    assert_bounds(second, exact(350), 0.05)


@doubts_expected
@pytest.mark.parametrize("algorithm", [*ALGORITHMS, "Kriging"])
def test_merge_tells_python_models_apart_by_their_calls(tmp_path, algorithm):
    def saved(area, algorithm):
        how = (LINES, AdaptiveKriging()) if algorithm == "Kriging" else (algorithm, None)
        run(how[0], event_of(bar(area).function, INPUTS), BOX, Kriging=how[1]).save(tmp_path / "r")
        return otniss.load(tmp_path / "r")

    first = saved(450, MONTE_CARLO)
    assert otniss.merge([first, saved(450, algorithm)]).getCallsNumber() > 10_000
    for area in (400, 448):
        with pytest.raises(ValueError, match="different models"):
            otniss.merge([first, saved(area, algorithm)])


@doubts_expected
def test_merge_takes_runs_of_one_noisy_model():
    rng = np.random.default_rng(0)
    event = event_of(Spy(lambda r, s: r - 3 * s + 5 * rng.normal(size=len(r))).function, INPUTS)
    results = [run(algorithm, event, BOX, 2000) for algorithm in (MONTE_CARLO, SUBSET) * 3]
    assert otniss.merge(results).getCallsNumber() == sum(own.getCallsNumber() for own in results)

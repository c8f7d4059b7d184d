"""Failure at any of several times."""

import pickle

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, LifetimeEvent
from tests.drawing.test_showing import render
from tests.existing import Life, corners, extremes, gumbel_tail, lives
from tests.oracles import event_of, joint, normal_copula
from tests.support import (
    IMPORTANCE,
    LINES,
    MONTE_CARLO,
    SUBSET,
    Spy,
    assert_bounds,
    doubts_expected,
    ends,
    run,
    solve,
)

LIVES = lives()
DECAY = LIVES["linear decay"]


def at(table, index):
    return {side: values[index] for side, values in table.items()}


@pytest.fixture(scope="module")
def decayed():
    ot.RandomGenerator.SetSeed(0)
    return solve(SUBSET, DECAY)


def test_the_quadrature_has_the_known_values():
    assert DECAY.by_time["upper"][[0, 9, 24, 49]] == pytest.approx(
        [3.835e-6, 5.867e-5, 3.333e-4, 3.355e-3], 1e-3
    )
    assert list(at(DECAY.by_period, -1).values()) == pytest.approx([2.549e-5, 2.868e-4], 1e-3)


@pytest.mark.parametrize(
    "name, kriging",
    [(name, None) for name in list(LIVES)[:2]]
    + [pytest.param(list(LIVES)[2], None, marks=pytest.mark.slow)]
    + [pytest.param(name, AdaptiveKriging(), marks=pytest.mark.slow) for name in list(LIVES)[:3]],
)
def test_one_run_gives_every_time_and_period(name, kriging):
    case = LIVES[name]
    result = solve(SUBSET, case, Kriging=kriging)
    for t in (1, 5, 12, len(case.times)):
        assert_bounds(result.getResultAtTime(t), at(case.by_time, t - 1), 0.12)
        assert_bounds(result.getPeriodResult(t), at(case.by_period, t - 1), 0.25)
    assert 0 <= case.life(case.target) - result.computeServiceLife(case.target) <= 2
    assert kriging is None or result.getCallsNumber() <= 80


@pytest.mark.slow
def test_kriging_holds_on_both_sides_of_a_late_onset():
    """There Pf is a thousandth of that at the end of the life, which learning sees first."""
    case = LIVES["late onset, lognormal load"]
    result = solve(SUBSET, case, Kriging=AdaptiveKriging())
    for t in (10, 15, 18, 22, 38):
        assert_bounds(result.getResultAtTime(t), at(case.by_time, t - 1), 0.12)


def test_the_service_life(decayed):
    assert DECAY.life(1e-4, True) - decayed.computeServiceLife(1e-4, perPeriod=True) in (0, 1, 2)
    assert decayed.computeServiceLife(otniss.ReliabilityIndex(2)) == 50
    with pytest.raises(ValueError, match="not met even by the time 1"):
        decayed.computeServiceLife(1e-7)
    assert f"until the time {decayed.computeServiceLife(1e-3):g}" in decayed.getVerdict(1e-3)


def test_a_lifetime_is_drawn_reported_and_saved(decayed, tmp_path):
    render(decayed.drawLifetime(1e-3))
    decayed.exportReport(tmp_path / "report.html", 1e-3)
    assert "failure by each time" in (tmp_path / "report.html").read_text("utf-8")
    decayed.save(tmp_path / "result")
    decayed.getPeriodResult(7).save(tmp_path / "period")
    for again in (
        otniss.load(tmp_path / "result").getPeriodResult(7),
        otniss.load(tmp_path / "period"),
        pickle.loads(pickle.dumps(decayed)).getPeriodResult(7),
    ):
        assert ends(again.getBounds()) == pytest.approx(
            ends(decayed.getPeriodResult(7).getBounds())
        )
    assert "by the time 7, given survival until 6" in str(again)
    assert str(again.getImpreciseDistribution()) == str(DECAY.box)


def test_survival_until_today_and_a_proof_load():
    proof = event_of("8.5 - R", DECAY.inputs)
    result = solve(SUBSET, DECAY, Condition=[proof, DECAY.event.getSurvival(30)])
    table = DECAY.table(8.5)
    exact = extremes((table - table[:, [29]]) / (1 - table[:, [29]]))
    assert_bounds(result, at(exact, -1), 0.1)
    assert_bounds(result.getResultAtTime(35), at(exact, 34), 0.1)
    assert "probability of survival until 30" in str(result) and "Pf without" in str(result)
    with pytest.raises(ValueError, match="known to have survived"):
        result.getResultAtTime(30)


@pytest.mark.parametrize("algorithm", [SUBSET, MONTE_CARLO])
def test_renewed_loads_alone_with_a_wide_box(algorithm):
    inputs = joint(Q=ot.Gumbel(1e-3, 0.0))
    box = ImpreciseDistribution(inputs, {"Q.beta": (0.6e-3, 1.5e-3)})
    life = LifetimeEvent(event_of("4e-3 - Q", inputs), None, np.arange(40.0), "Q")
    result = run(algorithm, life, box, 40_000 if algorithm is MONTE_CARLO else None)
    chances = gumbel_tail(4.0, np.array([0.6, 1.5]), 0.0)
    assert_bounds(result, extremes(1 - (1 - chances) ** 40))
    assert_bounds(result.getPeriodResult(9), extremes(chances))


def test_decay_alone_at_uneven_times():
    inputs = joint(t=ot.Uniform(), R=ot.Normal(5, 1))
    times = [0.1, 0.5, 1, 4, 9]
    spy = Spy(lambda t, r: r - t**0.5)
    life = LifetimeEvent(event_of(spy.function, inputs), "t", times)
    result = run(SUBSET, life, ImpreciseDistribution(inputs, {"R.mu": (4.8, 5.2)}))
    for t in times:
        assert_bounds(result.getResultAtTime(t), extremes(ndtr(t**0.5 - np.array([4.8, 5.2]))), 0.1)
    assert set(np.vstack(spy.batches)[:, 0]) == set(times) and result.getCallsNumber() == spy.calls


def test_a_strength_that_grows_and_then_decays():
    case = Life(
        "R * (1 - 0.002 * (t - 12)^2) - Q",
        {"R": ot.LogNormal(2.3, 0.1), "Q": ot.Gumbel(0.35, 4.0)},
        {"Q.gamma": (3.9, 4.1)},
        lambda r, t, theta: gumbel_tail(r * (1 - 0.002 * (t - 12) ** 2), 0.35, theta["Q.gamma"]),
        np.arange(1.0, 21),
        1e-3,
    )
    result = solve(SUBSET, case)
    for t in (1, 6, 20):
        assert_bounds(result.getResultAtTime(t), at(case.by_time, t - 1), 0.1)


@doubts_expected
def test_early_times_at_which_nothing_can_fail():
    inputs = joint(R=ot.Uniform(1, 2), Q=ot.Uniform(0, 0.2), t=ot.Dirac(0))
    life = LifetimeEvent(event_of("R - 0.1 * t - Q", inputs), "t", range(1, 13), ["Q"])
    result = run(SUBSET, life, ImpreciseDistribution(inputs, {"R.b": (2, 2.2)}))
    assert not result.getWarnings() and result.computeServiceLife(1e-3) == 8
    early = result.getResultAtTime(3)
    assert early.getUpperBound().getValue() == 0 and "no failure was seen" in early.getWarnings()[0]
    render(result.drawLifetime())


@pytest.mark.slow
def test_a_design_for_a_lifetime():
    case = Life(
        "R * (1 - 0.01 * t) - Q",
        {"R": ot.LogNormal(2.3, 0.02), "Q": ot.Gumbel(0.5, 4.0)},
        {"R.muLog": (2.2, 2.5), "Q.gamma": (3.9, 4.1)},
        lambda r, t, theta: gumbel_tail(r * (1 - 0.01 * t), 0.5, theta["Q.gamma"]),
        np.arange(1.0, 11),
        1e-4,
    )
    algo = SUBSET(case.event, case.box)
    algo.run()
    assert "stations" in str(algo.getResult())
    assert_bounds(algo.getResult().getResultAtTime(4), at(case.by_time, 3))
    design = algo.computeDesign("R.muLog", case.target).getParameterValue("R.muLog")
    worst = max(
        case.cumulative(theta)[-1] for theta in corners({**case.parameters, "R.muLog": [design]})
    )
    assert 0.75 * case.target < worst < 1.03 * case.target


@doubts_expected
@pytest.mark.parametrize("calls", [100, 60_000, 900_000])
def test_a_run_that_is_cut_short_says_so(calls):
    result = solve(SUBSET, DECAY, MaximumCallsNumber=calls)
    assert (
        not result.hasConverged() and result.getCallsNumber() <= calls and "WARNINGS" in str(result)
    )
    assert (
        ends(result.getUpperBound().getConfidenceInterval(0.9999))[1] > DECAY.by_time["upper"][-1]
    )


@pytest.mark.parametrize("algorithm", [LINES, IMPORTANCE])
def test_an_algorithm_that_cannot_serve_says_which_can(algorithm):
    with pytest.raises(ValueError, match="LifetimeEvent.*ImpreciseSubsetSimulation"):
        algorithm(DECAY.event, DECAY.box)


def test_bad_input_is_refused(decayed):
    event = DECAY.event.getEvent()
    for arguments, message in [
        (("t", [2, 1]), "rising order"),
        (("t", [1, 2], ["t"]), "named twice"),
        ((None, [1, 2]), "nothing would change"),
        (("time", [1, 2]), "input in the LifetimeEvent"),
    ]:
        with pytest.raises(ValueError, match=message):
            SUBSET(LifetimeEvent(event, *arguments), DECAY.box)
    with pytest.raises(TypeError, match="list every time"):
        LifetimeEvent(event, "t", 50)
    with pytest.raises(ValueError, match="give it no interval"):
        SUBSET(DECAY.event, ImpreciseDistribution(DECAY.inputs, {"t": (0, 50)}))
    dependent = joint(normal_copula(0.3, 3), R=ot.Normal(), Q=ot.Normal(), t=ot.Normal())
    with pytest.raises(ValueError, match="depend on each other"):
        SUBSET(DECAY.event, ImpreciseDistribution(dependent, {}))
    with pytest.raises(ValueError, match="condition changes with"):
        solve(SUBSET, DECAY, Condition=event_of("Q - R", DECAY.inputs))
    with pytest.raises(ValueError, match="the nearest is 2"):
        decayed.getResultAtTime(2.2)
    with pytest.raises(ValueError, match="has no lifetime"):
        run(MONTE_CARLO, event_of("Q - 4", DECAY.inputs), DECAY.box).computeServiceLife(0.1)


def test_one_law_of_a_renewed_load_cannot_serve_uneven_periods():
    event = event_of("R - 0.1 * t - Q", joint(R=ot.Normal(9, 1), Q=ot.Normal(), t=ot.Normal()))
    with pytest.raises(ValueError, match="periods last from 1 to 25.*'Q'"):
        LifetimeEvent(event, "t", [1, 2, 5, 10, 25, 50], ["Q"])
    for times, renewed in (([31, 59, 90, 120], ["Q"]), ([1, 2, 5, 50], [])):
        assert list(LifetimeEvent(event, "t", times, renewed).getTimes()) == times

"""One output that is the least of several modes, and unions of many members."""

import pickle

import numpy as np
import openturns as ot
import pytest

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, TrustWarning, usecases
from otniss.kriging.coordinates import Features
from otniss.kriging.modes import stencil, stencils
from tests import faults, larger
from tests.generated import verdict
from tests.oracles import event_of
from tests.structures import Structure, few_curved, oblique
from tests.support import LINES, SUBSET, assert_bounds, doubts_expected, run, solve


def learned(case, algorithm=LINES, kriging=None, **settings):
    return solve(algorithm, case, Kriging=kriging or AdaptiveKriging(), **settings)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))]
)
def test_flat_modes_in_other_units_are_all_learned(seed):
    result = learned(case := Structure(seed, shape=oblique))
    assert_bounds(result, case.exact, 0.04)
    calls = result.getCallsNumber() - result.getScoutsNumber()
    # The first design, a stencil for each mode, and as many picked calls at most.
    assert calls <= 2 * (len(case.thresholds) + 1) * (case.size + 3)


@pytest.mark.slow
@doubts_expected
def test_curved_modes_are_mostly_learned_and_else_warned_of():
    case = Structure(0, shape=few_curved)
    trusted = [run for run in (learned(case) for _ in range(5)) if not run.getWarnings()]
    assert len(trusted) >= 3
    for result in trusted:
        assert_bounds(result, case.exact, 0.1)


@pytest.mark.slow
@doubts_expected
@pytest.mark.parametrize("seed", [51005, 51011, 61018, 61026])
def test_curved_modes_that_were_once_missed_are_found_or_warned_of(seed):
    case = Structure(seed, shape=few_curved)
    warned, _, wrong = verdict(learned(case), case.exact)
    assert warned or not wrong


@pytest.mark.slow
@pytest.mark.parametrize("seed", [602, 605, 607, 610])
def test_curved_modes_in_units_far_apart_are_kept_apart(seed):
    """Their margins differ by 1,000 times or more, so that the steep ones look like jumps.
    After so many calls, learning may stop at an error of 12 %, to which the lines add theirs."""
    ot.RandomGenerator.SetSeed(seed)
    assert_bounds(learned(case := Structure(seed, shape=few_curved)), case.exact, 0.13)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 7, 8])
def test_a_test_for_noise_beside_a_stencil_does_not_spend_the_budget(seed):
    ot.RandomGenerator.SetSeed(seed)
    result = learned(case := usecases.FourBranch(), SUBSET)
    assert result.getCallsNumber() <= 100
    assert_bounds(result, case.exact, 0.05)


def test_a_cap_at_the_threshold_is_no_mode():
    case = faults.strength_and_load(lambda m: np.minimum(m, 0))
    for _ in range(3):
        assert_bounds(learned(case, size=128, MaximumCallsNumber=100), case.exact, 0.15)


@pytest.fixture(scope="module")
def two_modes():
    ot.RandomGenerator.SetSeed(0)
    inputs = ot.Normal([5.0, 0.0, -2e3], [0.5, 1.0, 100.0])
    event = event_of("min(3.5 - 2 * (X0 - 5), 1000 * (3.4 + X1))", inputs)
    case = larger.SimpleNamespace(event=event, box=ImpreciseDistribution(inputs, {}))
    first, second = (ot.Normal().computeCDF(-beta) for beta in (3.5, 3.4))
    case.exact = dict.fromkeys(("lower", "upper"), first + second - first * second)
    return case, learned(case)


def test_the_modes_are_saved_and_give_the_output_back(two_modes, tmp_path):
    case, result = two_modes
    result.save(tmp_path / "modes.otniss")
    for kept in (otniss.load(tmp_path / "modes.otniss"), pickle.loads(pickle.dumps(result))):
        assert_bounds(kept, case.exact, 0.04)
        x = ot.Sample([[6.0, 0.0, -2e3], [5.0, -3.5, -2e3]])
        np.testing.assert_allclose(kept.getKrigingMetaModel()(x), [[1.5], [-100]], rtol=1e-3)


def test_going_on_finds_the_modes_again_in_the_earlier_calls(two_modes):
    case, result = two_modes
    again = learned(case, PreviousResult=result)
    assert_bounds(again, case.exact, 0.04)
    assert again.getCallsNumber() < 1.5 * result.getCallsNumber()


def test_modes_are_learned_in_batches(two_modes):
    kriging = AdaptiveKriging()
    kriging.setBatchSize(4)
    assert_bounds(learned(two_modes[0], kriging=kriging), two_modes[0].exact, 0.04)


def test_modes_that_were_not_learned_get_the_advice_to_return_members(two_modes):
    case, result = two_modes
    with pytest.warns(TrustWarning) as caught:
        stopped = learned(case, MaximumCallsNumber=result.getCallsNumber() - 6)
    assert not stopped.hasConverged()
    assert any("an output of its own" in str(own.message) for own in caught)


@pytest.mark.slow
def test_a_jump_before_the_margin_has_fallen_to_zero_is_found():
    case = faults.strength_and_load(lambda m: np.where(m < 0, m - 30, m + 0.7))
    assert_bounds(learned(case), case.exact, 0.1)


def test_a_stricter_tolerance_makes_the_same_calls_and_then_more():
    def calls(threshold):
        ot.RandomGenerator.SetSeed(0)
        kriging, inputs = AdaptiveKriging(), ot.Normal(2)
        kriging.setLearningFunction("mass", threshold)
        # A smooth boundary would be known to every tolerance once the scouts are back.
        event = event_of("3 - X0 + 0.5 * abs(X1 - 0.3)^1.5", inputs)
        result = run(LINES, event, ImpreciseDistribution(inputs, {}), 64, Kriging=kriging)
        return np.array(result.getTrainingInputSample()).tolist()

    runs = [calls(threshold) for threshold in (0.04, 0.01, 0.002)]
    assert len(runs[0]) < len(runs[-1])
    assert all(lax == strict[: len(lax)] for lax, strict in zip(runs, runs[1:]))


@pytest.mark.parametrize("size", [1, 2, 7, 30])
def test_a_stencil_is_known_by_its_shape(size):
    rng = np.random.default_rng(size)
    scaling = Features(*rng.uniform(1, 9, (2, size)))
    x = scaling.centre + 3 * scaling.spread * rng.standard_normal((6, size))
    ((seed, rows),) = stencils(scaling.scaled(np.vstack([x, stencil(x[2], scaling)])))
    assert seed[0] == 2 and rows.tolist() == [2, *range(6, 8 + size)]


@pytest.mark.slow
def test_a_union_of_a_dozen_checks_takes_few_calls():
    result = learned(case := larger.utilisations(12))
    assert_bounds(result, case.exact, 0.08)
    assert result.getCallsNumber() <= 80


@pytest.mark.slow
@doubts_expected
@pytest.mark.parametrize("seed", [4500, 4543, 4547])
def test_a_failure_far_out_is_followed_to_where_it_matters(seed):
    """A rare switch, a flat mode that only undercuts the others a little, and a mechanism."""
    case = Structure(seed)
    warned, _, wrong = verdict(learned(case), case.exact)
    assert warned or not wrong

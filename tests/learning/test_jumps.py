"""A jump in the output is learned or warned of, and a steep smooth fall is not taken for one."""

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution
from tests.generated import verdict
from tests.oracles import event_of, joint
from tests.structures import Structure, rare_switch
from tests.support import LINES, SUBSET, assert_bounds, doubts_expected, run, solve


def warnings_of(formula, second=None):
    inputs = joint(X0=ot.Normal(), X1=second or ot.Normal())
    event, box = event_of(formula, inputs), ImpreciseDistribution(inputs, {})
    result = run(SUBSET, event, box, 1000, Kriging=AdaptiveKriging(), MaximumCallsNumber=80)
    return " ".join(result.getWarnings())


@pytest.mark.parametrize("side", [1, -1])
def test_a_switch_is_learned_saved_and_rebuilt(side, tmp_path):
    inputs = joint(R=ot.Normal(40.0, 10.0), X=ot.Normal(-7.0, 0.01), idle=ot.Gumbel(1.0, 5.0))
    event = event_of(f"R - 30 * ({side} * (X + 7) > 0.035)", inputs)
    box = ImpreciseDistribution(inputs, {"R.mu": (38.0, 42.0)})
    result = run(SUBSET, event, box, 20_000, Kriging=AdaptiveKriging())
    means = np.array([4.2, 3.8])
    lower, upper = ndtr(3.5) * ndtr(-means) + ndtr(-3.5) * ndtr(3 - means)
    assert_bounds(result, {"lower": lower, "upper": upper}, 0.08)
    assert result.getCallsNumber() < 100
    result.save(tmp_path / "result.otniss")
    x = [[33.0, -7 + side * 0.034, 5.0], [33.0, -7 + side * 0.036, 5.0], [33.0, -7.0, 5.0]]
    rebuilt = otniss.load(tmp_path / "result.otniss").getKrigingMetaModel()
    np.testing.assert_allclose(np.ravel(rebuilt(x)), [33, 3, 33], atol=1)


@doubts_expected
@pytest.mark.parametrize(
    "formula", ["4 - X0 - 3 * (X1 + 0.3 * X0 > 3.5)", "4 - X0 - 3 * (X1 > 3.5) - 3 * (X1 < -3.5)"]
)
def test_a_jump_that_is_not_one_switch_is_warned_of(formula):
    """Most runs name it within their budget, and the others warn that this is spent."""
    warnings = [warnings_of(formula) for _ in range(3)]
    assert all("the output jumps" in own or "limit of 80 model calls" in own for own in warnings)
    assert any("the output jumps" in own for own in warnings)


@doubts_expected
def test_a_jump_near_the_end_of_a_range_is_right_or_warned_of():
    inputs = joint(X0=ot.Normal(), X1=ot.Uniform(0.0, 1.0))
    event, box = event_of("4 - X0 - 3 * (X1 > 0.999)", inputs), ImpreciseDistribution(inputs, {})
    result = run(SUBSET, event, box, 10_000, Kriging=AdaptiveKriging(), MaximumCallsNumber=80)
    exact = 0.999 * ndtr(-4) + 0.001 * ndtr(-1)
    warned, _, wrong = verdict(result, {"lower": exact, "upper": exact})
    assert warned or not wrong


@doubts_expected
def test_a_steep_but_smooth_fall_is_no_jump():
    assert "the output jumps" not in warnings_of("4 - X0 - 3 * exp(X1 - 4.7)")


@doubts_expected
def test_a_pole_at_the_end_of_a_range_is_no_jump():
    stiffness = ot.TruncatedDistribution(ot.Normal(3.0, 1.0), 0.0, ot.TruncatedDistribution.LOWER)
    assert "the output jumps" not in warnings_of("4 - X0 - 0.01 / X1", stiffness)


@doubts_expected
def test_the_step_of_a_discrete_input_is_no_jump():
    assert "the output jumps" not in warnings_of("4 - X0 - 3 * X1", ot.Bernoulli(0.001))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [503, 509, 519])
def test_a_rare_switch_among_many_inputs_is_learned(seed):
    case = Structure(seed, shape=rare_switch)
    assert_bounds(solve(LINES, case, Kriging=AdaptiveKriging()), case.exact, 0.12)

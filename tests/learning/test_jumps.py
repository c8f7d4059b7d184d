"""A jump in the output is found and warned of, and a steep smooth fall is not taken for one."""

import openturns as ot
import pytest

from otniss import AdaptiveKriging, ImpreciseDistribution
from tests.generated import verdict
from tests.oracles import event_of, joint
from tests.structures import Structure, rare_switch
from tests.support import LINES, SUBSET, doubts_expected, run, solve


def warnings_of(formula, second=None):
    inputs = joint(X0=ot.Normal(), X1=second or ot.Normal())
    event, box = event_of(formula, inputs), ImpreciseDistribution(inputs, {})
    result = run(SUBSET, event, box, 1000, Kriging=AdaptiveKriging(), MaximumCallsNumber=80)
    return " ".join(result.getWarnings())


@doubts_expected
@pytest.mark.parametrize(
    "formula, second",
    [("4 - X0 - 3 * (X1 > 3.5)", None), ("4 - X0 - 3 * (X1 > 0.999)", ot.Uniform(0.0, 1.0))],
)
def test_a_jump_that_a_scout_survives_is_named(formula, second):
    """Nine runs in ten name it within their budget, and the others warn that this is spent."""
    warnings = [warnings_of(formula, second) for _ in range(3)]
    assert all(warnings) and sum("the output jumps" in own for own in warnings) >= 2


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
@doubts_expected
@pytest.mark.parametrize("seed", [503, 504, 519])
def test_a_rare_switch_that_was_once_missed_is_found_or_warned_of(seed):
    case = Structure(seed, shape=rare_switch)
    result = solve(LINES, case, 256, Kriging=AdaptiveKriging(), MaximumCallsNumber=110)
    warned, _, wrong = verdict(result, case.exact)
    assert warned or not wrong

"""The cheapest design that meets a target whatever the other parameters are."""

from functools import cache

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr, ndtri

from otniss import ImpreciseDistribution
from tests import oracles
from tests.oracles import event_of, joint
from tests.support import IMPORTANCE, LINES, assert_agrees, ends, run, solve

TARGET = 1e-4
#: What a + 2 b must reach.
NEEDED = 5.2 - ndtri(TARGET) * np.sqrt(1.1**2 + 5e-4)


@cache
def two_dimensions():
    ot.RandomGenerator.SetSeed(0)
    inputs = joint(a=ot.Normal(3.0, 0.01), b=ot.Normal(3.0, 0.01), S=ot.Normal(5.0, 1.0))
    ranges = {"a.mu": (2, 4), "b.mu": (2.5, 3.5), "S.mu": (4.8, 5.2), "S.sigma": (0.9, 1.1)}
    return run(LINES, event_of("a + 2 * b - S", inputs), ImpreciseDistribution(inputs, ranges), 128)


def test_one_dimension_holds_for_the_worst_of_all_else():
    design = two_dimensions().computeDesign("b.mu", 0.001)
    exact = (5.2 - ndtri(0.001) * np.sqrt(1.1**2 + 5e-4) - 2) / 2
    assert exact <= design.getPoint()[1] <= 1.01 * exact
    assert (
        list(design.getPoint())[::2] == [2, 5.2]
        and ends(design.getConfidenceInterval())[1] <= 0.001
    )


@pytest.mark.parametrize(
    "cost",
    [lambda v: v[0] ** 2 + 2 * v[1] ** 2, ot.SymbolicFunction(["a", "b"], ["a^2 + 2 * b^2"])],
)
def test_two_dimensions_at_the_least_cost(cost):
    a, b, *_ = two_dimensions().computeDesign(["a.mu", "b.mu"], TARGET, cost).getPoint()
    assert a + 2 * b >= NEEDED and a**2 + 2 * b**2 <= 1.02 * NEEDED**2 / 3


def test_a_reweighted_parameter_that_is_safer_when_small():
    problem = oracles.linear(5.0)
    sigma = solve(IMPORTANCE, problem).computeDesign("S.sigma", 1e-3).getPoint()[1]
    exact = np.sqrt((4.7 / ndtri(1e-3)) ** 2 - 1)
    assert sigma == pytest.approx(exact, rel=0.01)


def test_what_cannot_be_designed_says_why():
    result = two_dimensions()
    with pytest.raises(ValueError, match="no value in the range is enough.*b.mu = 3.5.*widen"):
        result.computeDesign("b.mu", 1e-6)
    with pytest.raises(ValueError, match="needs a cost"):
        result.computeDesign(["a.mu", "b.mu"], TARGET)
    with pytest.raises(ValueError, match="target"):
        result.computeDesign("b.mu", 3.8)


def test_a_bound_within_a_part_of_the_box_has_its_error():
    bound = two_dimensions().getUpperBound({"a.mu": 3.0, "b.mu": (3.1, 3.3)})
    exact = ndtr((5.2 - 9.2) / np.sqrt(1.1**2 + 5e-4))
    assert_agrees(bound.getValue(), bound.getStandardDeviation(), exact, 0.03)

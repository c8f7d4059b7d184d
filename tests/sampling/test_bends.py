"""Boundaries that bend towards the origin in many inputs."""

from functools import partial

import numpy as np
import openturns as ot
import pytest
from scipy import stats

from otniss import ImpreciseDistribution
from tests.oracles import event_of, joint
from tests.sums import shared_rate, skewed_sum
from tests.support import IMPORTANCE, LINES, assert_bounds, doubts_expected, run, solve

both = pytest.mark.parametrize("algorithm", [IMPORTANCE, LINES])


@both
@pytest.mark.parametrize(
    "make",
    [
        partial(skewed_sum, "exponential", 12, 1e-4),
        partial(skewed_sum, "exponential", 20, 1e-3),
        partial(skewed_sum, "Gumbel", 50, 1e-4, uneven=1.0),
        pytest.param(partial(skewed_sum, "lognormal", 100, 1e-4, 0.5), marks=pytest.mark.slow),
        pytest.param(shared_rate, marks=pytest.mark.slow),
    ],
)
def test_a_sum_of_skewed_loads(algorithm, make):
    assert_bounds(solve(algorithm, case := make()), case.exact, 0.06)


@both
@doubts_expected
@pytest.mark.slow
def test_a_sum_that_one_load_can_fail_alone(algorithm):
    """Most of its failures have many large loads. Its bounds stay noisy enough for a warning."""
    assert_bounds(
        solve(algorithm, case := skewed_sum("lognormal", 23, 1e-5, 0.52, 0.7)), case.exact, 0.08
    )


@both
def test_a_product_of_skewed_inputs_is_flat_and_stays_precise(algorithm):
    inputs = joint(**{f"x{i}": ot.LogNormal(0, 0.5) for i in range(16)})
    event = event_of(f"exp(8) - {' * '.join(inputs.getDescription())}", inputs)
    result = run(algorithm, event, ImpreciseDistribution(inputs, {}))
    exact = dict.fromkeys(("lower", "upper"), stats.norm.sf(4))
    assert_bounds(result, exact, 0.06 if algorithm is IMPORTANCE else 0.005)


@both
@doubts_expected
def test_a_model_that_bends_in_normal_inputs(algorithm):
    """Every scout fails on this paraboloid, so the search for other modes warns."""
    inputs = joint(**{f"x{i}": ot.Normal() for i in range(31)})
    squares = " + ".join(f"x{i}^2" for i in range(1, 31))
    event = event_of(f"4.5 - x0 - 0.03 * ({squares})", inputs)
    shares = (np.arange(200_000) + 0.5) / 200_000
    truth = stats.norm.sf(4.5 - 0.03 * stats.chi2.ppf(shares, 30)).mean()
    result = run(algorithm, event, ImpreciseDistribution(inputs, {}))
    assert_bounds(result, {"lower": truth, "upper": truth}, 0.1)

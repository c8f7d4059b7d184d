"""A quick slice of the generated problems, and what must not change an answer."""

import numpy as np
import openturns as ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from otniss import AdaptiveKriging
from tests.generated import Generated
from tests.shapes import SHAPES
from tests.support import ALGORITHMS, LINES, RISK, SIGMAS, SUBSET, doubts_expected, ends, solve

#: The first problem of each shape that is not held out, and those of them that have few inputs.
SLICE = [seed for seed, shape in enumerate(SHAPES) if not shape.held_out]
SMALL = [seed for seed in SLICE if Generated(seed).size <= 3]
TRANSFORMS = [np.arcsinh, np.cbrt, lambda m: m + m**3, lambda m: np.where(m < 0, 50 * m, m)]


@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.name)
def test_a_shape_fails_where_it_says(shape):
    s, t = np.random.default_rng(0).uniform(-7, 7, (2, 20_000))
    inside = np.any([(low < s) & (s < high) for low, high in shape.failing(t, 3.0)], axis=0)
    with np.errstate(all="ignore"):
        assert ((shape.margin(s, t, 3.0) < 0) == inside).all() and inside.any()


def assert_right_or_warned(result, exact):
    for bound, side in ((result.getLowerBound(), "lower"), (result.getUpperBound(), "upper")):
        low, high = ends(bound.getConfidenceInterval(1 - RISK))
        assert result.getWarnings() or low <= exact[side] <= high


@doubts_expected
@pytest.mark.parametrize("seed", SLICE)
@pytest.mark.slow
def test_each_algorithm_is_right_or_warns(seed):
    problem = Generated(seed)
    results = [solve(algorithm, problem) for algorithm in ALGORITHMS]
    for result in results:
        assert_right_or_warned(result, problem.exact)


@doubts_expected
@pytest.mark.parametrize("seed", SMALL[:2])
@pytest.mark.slow
def test_kriging_is_right_or_warns(seed):
    problem = Generated(seed)
    assert_right_or_warned(solve(LINES, problem, 512, Kriging=AdaptiveKriging()), problem.exact)


@doubts_expected
@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.sampled_from([0, 1, 2, 9]), st.sampled_from([SUBSET, LINES]), st.data())
@pytest.mark.slow
def test_units_order_and_a_rising_transform_change_nothing(seed, algorithm, data):
    plain = Generated(seed)
    exponents = st.lists(st.integers(-15, 15), min_size=plain.size + 1, max_size=plain.size + 1)
    restated = Generated(
        seed,
        data.draw(st.permutations(range(plain.size))),
        10.0 ** np.array(data.draw(exponents)),
        data.draw(st.sampled_from(TRANSFORMS)),
    )
    ot.RandomGenerator.SetSeed(0)
    a, b = (solve(algorithm, problem).getUpperBound() for problem in (plain, restated))
    error = np.hypot(a.getStandardDeviation(), b.getStandardDeviation())
    assert abs(a.getValue() - b.getValue()) < SIGMAS * error < 1.5 * a.getValue()

"""A quick slice of the generated problems, and what must not change an answer."""

import functools

import numpy as np
import openturns as ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from otniss import AdaptiveKriging
from tests import structures
from tests.generated import Generated, fresh, verdict
from tests.shapes import SHAPES
from tests.support import IMPORTANCE, LINES, RISK, SIGMAS, SUBSET, doubts_expected, ends, solve

#: The first problems that have few inputs.
SMALL = [seed for seed in range(len(SHAPES)) if Generated(seed).size <= 3]
remembered = functools.cache(fresh)
TRANSFORMS = [np.arcsinh, np.cbrt, lambda m: m + m**3, lambda m: np.where(m < 0, 50 * m, m)]


@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.name)
def test_a_shape_fails_where_it_says(shape):
    s, t = np.random.default_rng(0).uniform(-7, 7, (2, 20_000))
    inside = np.any([(low < s) & (s < high) for low, high in shape.failing(t, 3.0)], axis=0)
    with np.errstate(all="ignore"):
        assert ((shape.margin(s, t, 3.0) < 0) == inside).all() and inside.any()


@pytest.mark.parametrize("seed", range(len(structures.SHAPES)))
def test_the_true_pf_of_a_structure_is_that_of_plain_sampling(seed):
    problem, size = structures.Structure(seed, beta=2.0), 100_000
    u, theta = np.random.default_rng(seed).standard_normal((size, problem.size)), [0.1]
    seen = (problem.margins(problem.physical(u, theta)) < 0).mean()
    assert problem.probabilities(theta).sum() == pytest.approx(seen, abs=4 * np.sqrt(seen / size))


def assert_right_or_warned(result, exact):
    for bound, side in ((result.getLowerBound(), "lower"), (result.getUpperBound(), "upper")):
        low, high = ends(bound.getConfidenceInterval(1 - RISK))
        assert result.getWarnings() or low <= exact[side] <= high


@doubts_expected
@pytest.mark.parametrize("algorithm", [SUBSET, LINES, IMPORTANCE])
@pytest.mark.parametrize(
    "seeds", [range(8), pytest.param(range(8, 36), marks=pytest.mark.slow)], ids=["few", "more"]
)
def test_runs_are_right_and_seldom_warn(algorithm, seeds):
    """At the tenth that may warn, chance passes these counts once in 25 times or less."""
    verdicts = [verdict(solve(algorithm, p), p.exact) for p in map(remembered, seeds)]
    assert not any(wrong and not warned for warned, _, wrong in verdicts)
    assert sum(warned for warned, _, _ in verdicts) <= 1 + len(seeds) // 5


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

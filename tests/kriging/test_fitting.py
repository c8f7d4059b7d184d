"""Reading the calls, and fitting a process to them."""

import numpy as np
import openturns as ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from otniss import AdaptiveKriging, usecases
from otniss.kriging.coordinates import Features, candidate_warps, typical_sizes
from otniss.kriging.likelihood import Hyperparameters, cost_and_gradient
from otniss.kriging.modes import Mode
from otniss.kriging.selection import Fitter, rough_fit
from otniss.kriging.signs import observe
from tests.support import LINES, doubts_expected, ends, solve


def test_values_that_are_no_margins_count_as_signs():
    z = np.random.default_rng(0).uniform(-4, 4, (30, 2))
    margins = 2 - z[:, 0]
    assert observe(z, margins).ordinary.all()
    for odd in (-1e10, -999.0, -np.inf, -1e6 * (1 + z[:, 1] ** 2)):
        seen = observe(z, np.where(margins < 0, odd, margins))
        assert (seen.ordinary == (margins > 0)).all() and (seen.failed == (margins < 0)).all()
    seen = observe(z, np.floor(2 * margins) / 2 + 0.1)
    assert seen.step == pytest.approx(0.5)
    assert abs(seen.values[:, 0] - margins)[seen.ordinary].max() <= 0.25


def test_the_gradient_of_the_likelihood_is_that_of_finite_differences():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(30, 4))
    y, ridges = np.c_[np.sin(z[:, 0]) + z[:, 1], z[:, 2] ** 2], np.eye(3, 2)
    start = Hyperparameters.initial(np.array([0, 2, 2, 1]), np.array([3, 1, 2]), (1, 0, 2), 0.5)
    start = start.with_ridges(ridges, 1)
    values = start.vector() + 0.1 * rng.normal(size=len(start.vector()))
    values[4:6] = -1, -6

    def cost(values):
        return cost_and_gradient(start.with_values(values), z, y, np.array([1, 0.5]))

    steps = 1e-5 * np.eye(len(values))
    differences = [(cost(values + step)[0] - cost(values - step)[0]) / 2e-5 for step in steps]
    assert cost(values)[1] == pytest.approx(differences, abs=1e-5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(-12, 12))
def test_every_warp_keeps_the_sign_and_has_its_inverse_and_its_slope(seed, decades):
    rng, unit = np.random.default_rng(seed), 10**decades
    margins = unit * rng.normal(rng.normal(), 1, (12, 2))
    warps, _ = candidate_warps(margins, typical_sizes(margins), np.array([5, -9]) * unit, True)
    others = unit * rng.normal(0, 5, (9, 1, 2))
    values = warps(others)
    assert (np.sign(values) == np.sign(others)).all()
    np.testing.assert_allclose(warps.inverse(values), others + 0 * values, rtol=1e-6)
    slopes = (warps(others + 1e-6 * unit) - values) / (1e-6 * unit)
    np.testing.assert_allclose(np.log(slopes), warps.log_slopes(others), atol=0.02)


def test_one_process_takes_each_output_on_its_own_scale():
    """A sum, a product, a constant and round-off, from a few more calls than features."""
    rng, spread = np.random.default_rng(0), np.full(3, 0.2)
    logarithms = np.array([[0, 1, 2], [0] * 3, [1e-3] * 3, [0] * 3, spread])
    x = np.exp(0.4 * rng.normal(size=(64, 3)))
    outputs = np.c_[x @ [1, -2, 1], x[:, 0] * x[:, 1] ** 2 / x[:, 2], np.ones(64), 1e-17 * x[:, 0]]
    fitter = Fitter(Features(np.ones(3), spread, logarithms), np.full(4, 3.0))
    fit = fitter.fit(x[:14], 3 - outputs[:14], np.arange(14) % 2)
    inside = (outputs[:, 1] > outputs[:14, 1].min()) & (outputs[:, 1] < outputs[:14, 1].max())
    predicted = fit.warps.inverse(fit.predict(fit.features(x[inside]))[0])
    np.testing.assert_allclose(3 - predicted, outputs[inside], atol=1e-3)


@pytest.mark.parametrize("kernel", [(), (ot.MaternModel([3.0, 3.0], 2.5),)])
@doubts_expected
def test_global_settings_do_not_change_a_fit(kernel):
    def outcome():
        ot.RandomGenerator.SetSeed(0)
        result = solve(LINES, usecases.ToyCase(1), 64, Kriging=AdaptiveKriging(*kernel))
        return result.getCallsNumber(), ends(result.getBounds()).tolist()

    before, resources = outcome(), ot.ResourceMap
    fitters = ("GaussianProcessFitter-", "GeneralLinearModelAlgorithm-")
    keys = [k for k in resources.GetKeys() if k.startswith(fitters) and "Analytical" in k]
    changes = {(key, "Bool"): False for key in keys}
    changes["CovarianceModel-DefaultNuggetFactor", "Scalar"] = 0.01
    saved = {(key, kind): getattr(resources, f"GetAs{kind}")(key) for key, kind in changes}
    try:
        for (key, kind), value in changes.items():
            getattr(resources, f"SetAs{kind}")(key, value)
        assert outcome() == before
    finally:
        for (key, kind), value in saved.items():
            getattr(resources, f"SetAs{kind}")(key, value)


@pytest.mark.parametrize("seed", range(3))
def test_an_output_with_a_kink_leaves_the_smooth_kernel_and_stays_safe(seed):
    """The second output is a small force that changes sign: it is never near failure."""
    x = 2 * np.random.default_rng(seed).normal(size=(260, 4))
    margins = np.c_[3 - x[:, 0] - 0.05 * x[:, 1] ** 2, 3 - 0.2 * abs(x[:, 2] - x[:, 3])]
    fit = Fitter(Features(np.zeros(4), np.ones(4)), np.zeros(2)).fit(x[:60], margins[:60])
    rough, likelier = rough_fit(fit, np.zeros(2))
    assert likelier.tolist() == [False, True]
    mean, sigma = rough.predict(x[60:])
    assert (mean[:, 1] > 0).all() and np.median(mean[:, 1] / sigma[:, 1]) > 10
    assert (abs(rough.warps(margins[60:]) - mean) < 2 * sigma)[:, 1].mean() > 0.85


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_mode_is_lifted_to_the_calls_of_others_and_only_where_it_lay_below(seed):
    rng = np.random.default_rng(seed)
    x = np.vstack([[3, 0, 0] + 0.3 * rng.normal(size=(8, 3)), 2 * rng.normal(size=(40, 3))])
    truth = 3 - x[:, 0] + 0.1 * np.sin(x[:, 1]) + 0.15 * x[:, 2] ** 2
    features, own = Features(np.zeros(3), np.ones(3)), np.arange(8)
    mode = Mode(features, np.zeros(1), x, truth, own, own)
    before = mode.fit.process.mean(x)[:, 0]
    slack = 0.05 * np.maximum(mode.fit.warps(truth) - before, 0).max() + 1e-4
    assert (mode.bounded(x, truth).process.mean(x)[:, 0] > mode.fit.warps(truth) - slack).all()
    far_below = np.r_[truth[:8], mode.fit.warps.inverse(before[8:]) - 100]
    np.testing.assert_allclose(mode.bounded(x, far_below).process.mean(x)[:, 0], before, atol=1e-4)

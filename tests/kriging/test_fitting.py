"""Reading the calls, and fitting a process to them."""

import numpy as np
import openturns as ot
import pytest

from otniss import AdaptiveKriging, usecases
from otniss.kriging.likelihood import Factored, fit_scales
from otniss.kriging.observations import observe
from otniss.kriging.process import CORRELATIONS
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
    assert abs(seen.values - margins)[seen.ordinary].max() <= 0.25


@pytest.mark.parametrize("smoothness", [np.inf, 2.5, 1.5])
def test_the_fitted_scales_are_a_maximum(smoothness):
    z = np.random.default_rng(0).uniform(-3, 3, (25, 2))
    y, terms = np.sin(z[:, 0]) + 0.3 * abs(z[:, 1]), np.ones((25, 1))
    logs, score, _ = fit_scales(z, y, terms, smoothness, None, False)

    def posterior(logs):
        squares = (((z[:, None] - z) / np.exp(logs)) ** 2).sum(axis=2)
        likelihood = Factored(CORRELATIONS[smoothness](squares), terms, 1e-11).log_likelihood(y)
        return likelihood - 0.5 * (((logs - np.log(6)) / 1.5) ** 2).sum()

    assert posterior(logs[:2]) == pytest.approx(score)
    assert all(posterior(logs[:2] + s) < score for s in 0.2 * np.vstack([np.eye(2), -np.eye(2)]))


@pytest.mark.parametrize("given", [(), (ot.MaternModel([3.0, 3.0], 2.5),)])
@doubts_expected
def test_global_settings_do_not_change_a_fit(given):
    def outcome():
        ot.RandomGenerator.SetSeed(0)
        result = solve(LINES, usecases.ToyCase(1), 64, Kriging=AdaptiveKriging(*given))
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

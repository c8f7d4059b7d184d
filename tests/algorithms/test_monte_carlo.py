"""Monte Carlo's default size."""

import numpy as np
import openturns as ot
from scipy.special import ndtr

from otniss import ImpreciseDistribution
from tests.oracles import event_of, joint
from tests.support import MONTE_CARLO, assert_bounds, run


def test_monte_carlo_goes_on_while_its_few_failures_would_pass_without_a_warning():
    inputs = joint(R=ot.Normal(3.9, 1), S=ot.Normal())
    box = ImpreciseDistribution(inputs, {"R.mu": (3.6, 3.7)})
    result = run(MONTE_CARLO, event_of("R - S", inputs), box)
    lower, upper = ndtr(-np.array([3.7, 3.6]) / 2**0.5)
    assert_bounds(result, {"lower": lower, "upper": upper}, 0.08)
    assert 10_000 < result.getCallsNumber() <= 100_000
    assert run(MONTE_CARLO, event_of("R - S", inputs), box, 10_000).getCallsNumber() == 10_000

"""The bounds of the engineering models against plain OpenTURNS at the two extreme points."""

import numpy as np
import openturns as ot
import pytest

from otniss import AdaptiveKriging, usecases
from tests.oracles import event_of
from tests.support import LINES, SUBSET, assert_agrees, form, solve


def plain_estimate(case, theta, size):
    """Importance sampling about the FORM design point, with its standard error."""
    inputs = case.box.getDistribution(theta)
    event = event_of(case.model, inputs, case.event.getOperator(), case.event.getThreshold())
    algo = ot.PostAnalyticalImportanceSampling(form(event, inputs))
    algo.setMaximumOuterSampling(size // 100)
    algo.setBlockSize(100)
    algo.setMaximumCoefficientOfVariation(0.0)
    algo.run()
    return algo.getResult().getProbabilityEstimate(), algo.getResult().getStandardDeviation()


@pytest.mark.parametrize("name", ["TenBar", "WingBox", "FlutterWing", "Dam"])
@pytest.mark.slow
def test_the_bounds_are_those_of_openturns_at_their_points(name):
    if name == "Dam":
        pytest.importorskip("skfem")
    case = getattr(usecases, name)()
    if name == "Dam":
        result = solve(SUBSET, case, Kriging=AdaptiveKriging())
        assert result.getCallsNumber() < 118
    else:
        result = solve(LINES, case, 1024)
    for bound in (result.getLowerBound(), result.getUpperBound()):
        estimate, error = plain_estimate(case, bound.getPoint(), 2000)
        assert_agrees(
            bound.getValue(), np.hypot(error, bound.getStandardDeviation()), estimate, 0.12
        )

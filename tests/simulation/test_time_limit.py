"""Past the time limit, little more work is done. Work is counted here, and not timed."""

import numpy as np
import openturns as ot
import pytest

from otniss import AdaptiveKriging, ImpreciseDistribution
from otniss.laws.named_parameters import NamedSource
from tests import larger
from tests.oracles import event_of, joint
from tests.support import MONTE_CARLO, SUBSET, doubts_expected, run, solve


def frank(mean=2.0):
    load = ot.GumbelMuSigma(mean, 0.3).getDistribution()
    return joint(ot.FrankCopula(4.0), a=ot.WeibullMin(3.0, 9.0), b=load)


def test_moments_under_a_copula_build_no_law_for_each_point(monkeypatch):
    box = ImpreciseDistribution(frank(), {"a.mean": (2.7, 2.9), "b.std": (0.2, 0.4)})
    structure, thetas = (
        box._inputs.structure,
        np.random.default_rng(0).uniform((2.7, 0.2), (2.9, 0.4), (9, 2)),
    )
    x = np.array(frank().getSample(9))
    exact = [box.getDistribution(theta).computeLogPDF(point) for theta, point in zip(thetas, x)]
    monkeypatch.setattr(NamedSource, "part", None)
    assert structure.log_density(x, thetas, paired=True) == pytest.approx(exact, abs=1e-7)


@doubts_expected
def test_a_late_run_is_weighed_with_few_laws():
    def builder(theta):
        built.append(theta[0])
        return frank(theta[0])

    built, counts = [], []
    for settings in ({"MaximumTimeDuration": 1e-9}, {"StopCallback": lambda: True}):
        box = ImpreciseDistribution.FromFunction(builder, {"mean": (2.4, 2.6)})
        built.clear()
        result = run(MONTE_CARLO, event_of("a - b", frank()), box, 64, **settings)
        assert result.getCallsNumber() == 32 and not result.hasConverged()
        counts.append(len(built))
    assert counts[0] < counts[1] / 2


@doubts_expected
def test_a_late_surrogate_still_gives_its_members():
    case = larger.utilisations(12)
    result = solve(SUBSET, case, Kriging=AdaptiveKriging(), MaximumTimeDuration=1e-9)
    assert "time limit" in result.getWarnings()[0]
    # Each output is a plane in the logarithms, which the first design already shows.
    greatest = max(result.getMemberResult(i).getUpperBound().getValue() for i in range(12))
    assert case.exact["upper"] / 12 < greatest < case.exact["upper"]

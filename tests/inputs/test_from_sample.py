"""The box from a few measurements."""

import tracemalloc

import numpy as np
import openturns as ot
import pytest
from scipy import stats

from otniss import ImpreciseDistribution, TrustWarning
from tests.support import ends

FAMILIES = [
    (ot.Normal(1e9, 1e7), ot.NormalFactory()),
    (ot.LogNormal(-15.0, 0.7, 0.0), ot.LogNormalFactory()),
    (ot.Gumbel(2.0, 15.0), ot.GumbelFactory()),
    (ot.WeibullMin(30.0, 6.0, 0.0), ot.WeibullMinFactory()),
    (ot.Frechet(100.0, 8.0, 0.0), ot.FrechetFactory()),
    (ot.Exponential(3.0, 0.0), ot.ExponentialFactory()),
    (ot.Rayleigh(2.0, 0.0), ot.RayleighFactory()),
    (ot.Logistic(1.0, 2.0), ot.LogisticFactory()),
    (ot.Uniform(1.0, 2.0), ot.UniformFactory()),
]


def covers(law, factory, size, level):
    box = ImpreciseDistribution.FromSample(
        law.getSample(size), [factory], level
    ).getParameterRange()
    return box.contains(list(law.getParameter())[: box.getDimension()])


@pytest.mark.parametrize("law, factory", FAMILIES, ids=lambda each: each.getClassName())
@pytest.mark.slow
def test_the_box_has_its_stated_confidence(law, factory):
    trials, level = 300, 0.8
    share = np.mean([covers(law, factory, 6, level) for _ in range(trials)])
    assert abs(share - level) < 4 * np.sqrt(level * (1 - level) / trials)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.4, 3.0, 200.0])
def test_a_gamma_box_has_at_least_its_confidence(shape):
    share = np.mean(
        [covers(ot.Gamma(shape, 2.0, 0.0), ot.GammaFactory(), 6, 0.8) for _ in range(300)]
    )
    assert 0.8 - 4 * np.sqrt(0.8 * 0.2 / 300) < share < 0.98


def test_a_normal_box_lies_between_the_single_and_the_bonferroni_intervals():
    data = np.array([31.2, 29.4, 33.0, 30.1, 28.7, 32.2, 30.8, 29.9])
    high = ends(ImpreciseDistribution.FromSample(data, ot.NormalFactory()).getParameterRange())[
        1, 0
    ]
    reach = (high - data.mean()) / stats.sem(data)
    assert stats.t.ppf(0.975, 7) < reach < stats.t.ppf(0.99, 7)


def test_unequal_samples_beside_a_precise_input():
    r, s = ot.Normal(30.0, 2.0).getSample(8), ot.Gumbel(1.0, 10.0).getSample(25)
    r.setDescription(["R"])
    s.setDescription(["S"])
    factories = [ot.NormalFactory(), ot.Uniform(0.9, 1.1), ot.GumbelFactory()]
    boxes = [
        ImpreciseDistribution.FromSample([r, s], factories),
        ImpreciseDistribution.FromSample([r, None, s], factories),
        ImpreciseDistribution.FromSample(
            {"S": s, "R": np.ravel(r)}, dict(zip(["R", "X1", "S"], factories))
        ),
    ]
    assert list(boxes[0].getParameterDescription()) == ["R.mu", "R.sigma", "S.beta", "S.gamma"]
    assert repr(boxes[0]) == repr(boxes[1]) == repr(boxes[2])
    alone = ImpreciseDistribution.FromSample(r, [ot.NormalFactory()]).getParameterRange()
    assert boxes[0].getParameterRange().getUpperBound()[0] > alone.getUpperBound()[0]


def test_another_factory_is_bootstrapped_and_says_so():
    with pytest.warns(TrustWarning, match="approximate"):
        box = ImpreciseDistribution.FromSample(
            ot.Poisson(4.0).getSample(30), [ot.PoissonFactory()], 0.999
        )
    low, high = ends(box.getParameterRange())
    assert 2 < low < 4 < high < 7


@pytest.mark.parametrize(
    "data, factory, message",
    [
        ([1.0, 2.0], ot.NormalFactory(), "too few points for 'R'"),
        ([3.0] * 5, ot.NormalFactory(), "'R' is constant"),
        ([1.0, np.nan, 2.0, 4.0], ot.NormalFactory(), "'R' holds a value that is not finite"),
        ([1.0, -2.0, 3.0], ot.LogNormalFactory(), "'R' reaches -2"),
        ([1.0, 2.5, 3.0, 3.2, 4.0, 6.0], ot.BetaFactory(), "end of the support of 'R'"),
        (None, ot.NormalFactory(), "no sample for 'R'"),
    ],
)
def test_bad_data_are_refused(data, factory, message):
    with pytest.raises(ValueError, match=message):
        ImpreciseDistribution.FromSample({"R": data}, {"R": factory})


def test_a_large_sample_takes_little_memory_and_has_the_exact_intervals():
    size = 100_000
    data = np.random.default_rng(0).normal(30, 4, size)
    tracemalloc.start()
    box = ImpreciseDistribution.FromSample({"R": data}, {"R": ot.NormalFactory()})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    halves = np.ravel(np.diff(ends(box.getParameterRange()), axis=0)) / 2
    # The two estimates are independent, and each interval rests on 2,000 draws.
    exact = stats.norm.ppf(0.5 + 0.95**0.5 / 2) * 4 / np.sqrt([size, 2 * size])
    assert halves == pytest.approx(exact, rel=0.1)

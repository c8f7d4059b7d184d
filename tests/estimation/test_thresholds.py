"""Other thresholds from the same run."""

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from tests.oracles import event_of, joint
from tests.support import LINES, MONTE_CARLO, SUBSET, Spy, assert_bounds, configured, run

PLANE = joint(a=ot.Normal(), b=ot.Normal())
BOX = otniss.ImpreciseDistribution(PLANE, {"a.mu": (-0.2, 0.2)})


def exact(threshold, reach=0.2):
    """Of 100 + 10 (a + b) > threshold."""
    z = (100 - threshold) / 10
    return {"lower": ndtr((z - reach) / 2**0.5), "upper": ndtr((z + reach) / 2**0.5)}


def exceeding(threshold, model="100 + 10 * (a + b)"):
    return event_of(model, PLANE, ot.Greater(), threshold)


@pytest.mark.parametrize(
    "algorithm, size, own", [(SUBSET, 10_000, 160), (MONTE_CARLO, 200_000, 135)]
)
def test_milder_and_rarer_thresholds(algorithm, size, own, tmp_path):
    spy = Spy(lambda a, b: 100 + 10 * (a + b))
    first = run(algorithm, exceeding(own, spy.function), BOX, size)
    first.save(tmp_path / "result")
    result, paid = otniss.load(tmp_path / "result"), spy.calls
    for threshold in (115, 127.3, own, own + 3):
        assert_bounds(result.getResultAtThreshold(threshold), exact(threshold))
    twice = result.getResultAtThreshold(120).getResultAtThreshold(own)
    assert twice.getConstant() == pytest.approx(first.getConstant()) and f"> {own}" in str(twice)
    with pytest.raises(ValueError, match="supports thresholds from .* Run the event at that"):
        result.getResultAtThreshold(own + 60)
    assert spy.calls == paid


def test_a_region_that_chains_miss_counts_at_other_thresholds():
    event = event_of("min(4 - a, if(b > 3, 8 * (4.1 - b), 8.8))", PLANE)
    result = run(SUBSET, event, BOX).getResultAtThreshold(0.4)
    assert_bounds(
        result, {s: ndtr(m - 3.6) + ndtr(-4.05) for s, m in (("lower", -0.2), ("upper", 0.2))}
    )


@pytest.mark.parametrize("operator, count", [(ot.Greater(), 4), (ot.GreaterOrEqual(), 3)])
def test_ties_follow_the_operator(operator, count):
    inputs = joint(n=ot.Poisson(2.0))
    box = otniss.ImpreciseDistribution(inputs, {"n.lambda": (1.8, 2.2)})
    result = run(MONTE_CARLO, event_of("n", inputs, operator, 5.0), box).getResultAtThreshold(3)
    tails = [ot.Poisson(rate).computeComplementaryCDF(count - 1) for rate in (1.8, 2.2)]
    assert_bounds(result, dict(zip(["lower", "upper"], tails)))


def test_stations_and_merged_runs():
    inputs = joint(a=ot.Normal(), b=ot.Normal(), k=ot.Dirac(0.0))
    box = otniss.ImpreciseDistribution(inputs, {"k": (-0.5, 0.5)})
    event = event_of("100 + 10 * (a + b + k)", inputs, ot.Greater(), 140.0)
    merged = otniss.merge([run(SUBSET, event, box, 4000) for _ in range(2)])
    assert_bounds(merged.getResultAtThreshold(125), exact(125, 0.5))


def test_kriging_learns_a_range():
    algo = configured(
        LINES,
        exceeding(np.exp(1.4), "exp(1 + (a + b) / 10)"),
        BOX,
        Kriging=otniss.AdaptiveKriging(),
    )
    algo.run()
    with pytest.raises(ValueError, match="setThresholdRange"):
        algo.getResult().getResultAtThreshold(3.5)
    algo.setThresholdRange(np.exp(1.1), np.exp(1.6))
    algo.run()
    for threshold in (110, 133, 160):
        assert_bounds(
            algo.getResult().getResultAtThreshold(np.exp(threshold / 100)), exact(threshold)
        )
    with pytest.raises(ValueError, match="Widen setThresholdRange"):
        algo.getResult().getResultAtThreshold(2.9)


def test_what_keeps_no_outputs_names_the_remedy():
    with pytest.raises(ValueError, match="use ImpreciseMonteCarlo"):
        run(LINES, exceeding(140), BOX).getResultAtThreshold(130)
    with pytest.raises(ValueError, match="a union or an intersection"):
        union = ot.UnionEvent([exceeding(120)] * 2)
        run(MONTE_CARLO, union, BOX).drawExceedance()
    with pytest.raises(ValueError, match="needs setKriging"):
        algo = SUBSET(exceeding(140), BOX)
        algo.setThresholdRange(120, 150)
        algo.run()

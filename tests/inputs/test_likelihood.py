"""Extreme-value laws, and censored measurements."""

import pickle

import numpy as np
import openturns as ot
import pytest
from scipy import stats
from scipy.optimize import minimize

import otniss
from otniss import ImpreciseDistribution, ProbabilityBox, TrustWarning
from otniss.inputs.confidence import fit, fitter_of, labelled
from otniss.inputs.measurements import Measurements
from tests.oracles import event_of
from tests.support import LINES, SUBSET, assert_bounds, ends, run

GEV, GPD = ot.GeneralizedExtremeValueFactory(), ot.GeneralizedParetoFactory()
#: A law, its factory, and the shares that lie below a detection limit and beyond a run-out.
CASES = {
    "GEV": (ot.GeneralizedExtremeValue(1e6, 2e4, 0.1), GEV, 0, 0),
    "Pareto": (ot.GeneralizedPareto(3e-5, 0.1, 1e-3), GPD, 0, 0),
    "detection limit": (ot.LogNormal(-9.0, 0.8), ot.LogNormalFactory(), 0.3, 0),
    "run-outs": (ot.WeibullMin(2e6, 2.5), ot.WeibullMinFactory(), 0, 0.35),
}


def censored(law, size, below, above):
    x = np.ravel(law.getSample(size))
    low = law.computeQuantile(below)[0] if below else -np.inf
    high = law.computeQuantile(1 - above)[0] if above else np.inf
    return Measurements(np.clip(x, low, high), 1 * (x > high) - (x < low))


def typed(data):
    return [
        f"{' ><'[side]}{value!r}" if side else value
        for value, side in zip(data.values.tolist(), data.sides)
    ]


def covers(law, factory, below, above, size, level=0.95):
    box = fit("x", censored(law, size, below, above), fitter_of(factory), level)[1]
    return all(low <= labelled(law)[name] <= high for name, (low, high) in box.items())


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_box_has_its_stated_confidence(case):
    trials, level = 150, 0.7
    share = np.mean([covers(*CASES[case], 50, level) for _ in range(trials)])
    assert abs(share - level) < 4 * np.sqrt(level * (1 - level) / trials)


@pytest.mark.parametrize("shape", [-0.2, 0.3])
def test_every_end_lies_at_one_level_of_the_profile_likelihood(shape):
    x = np.ravel(ot.GeneralizedExtremeValue(10, 2, shape).getSample(60))
    box = ImpreciseDistribution.FromSample(x, GEV)

    def cost(p):
        return min(stats.genextreme.nnlf((-p[2], p[0], p[1]), x), 1e9)

    best, falls = np.array(box.getBestFit()), []
    assert cost(best) < minimize(cost, best, method="Nelder-Mead").fun + 1e-3
    for (_, i), end in np.ndenumerate(ends(box.getParameterRange())):
        start = np.delete(best * [1, 2, 0], i)
        found = minimize(
            lambda p, i=i, end=end: cost(np.insert(p, i, end)), start, method="Nelder-Mead"
        )
        falls.append(2 * (found.fun - cost(best)))
    assert np.ptp(falls) < 0.03 * np.mean(falls) and 3.84 < np.mean(falls) < 6.3


@pytest.mark.parametrize("case", CASES)
def test_the_box_follows_the_units(case):
    law, factory, *shares = CASES[case]
    data = censored(law, 40, *shares)
    boxes = [
        ImpreciseDistribution.FromSample(typed(data._replace(values=k * data.values)), factory)
        for k in (1, 1e-7)
    ]
    for corner in (0, 1):
        first, second = (
            box.getDistribution(ends(box.getParameterRange())[corner]) for box in boxes
        )
        spread = np.ptp(data.values)
        assert 1e7 * second.computeQuantile(0.6)[0] == pytest.approx(
            first.computeQuantile(0.6)[0], abs=0.01 * spread
        )


def test_many_censored_values_find_the_true_law():
    box = ImpreciseDistribution.FromSample(
        typed(censored(ot.Normal(5, 2), 20_000, 0.3, 0.3)), ot.NormalFactory(), 0.999
    )
    assert (
        box.getParameterRange().contains([5, 2])
        and np.ptp(ends(box.getParameterRange()), axis=0).max() < 0.2
    )


def test_a_file_a_frame_and_a_list_are_censored_alike(tmp_path):
    values = np.round(np.ravel(ot.LogNormal(0, 0.5).getSample(25)), 4).tolist()
    listed = ["<0.5", *values, ">2e1", "≤ 0.4"]
    (path := tmp_path / "data.csv").write_text(
        "n;c (mg/l)\n" + "".join(f"{i};{v}\n".replace(".", ",") for i, v in enumerate(listed)),
        "utf-8",
    )
    factories = {"c": ot.LogNormalFactory()}
    box = ImpreciseDistribution.FromSample({"c": listed}, factories)
    assert "28 measurements, of which 3 censored (" in str(box)
    assert (
        str(ImpreciseDistribution.FromSample(path, factories))
        == str(box)
        == str(pickle.loads(pickle.dumps(box)))
    )
    band = ProbabilityBox.FromSample(listed, (0, 50))
    assert ProbabilityBox.FromSample(path, (0, 50), column="c").getQuantileBounds(
        0.3
    ) == band.getQuantileBounds(0.3)
    pandas = pytest.importorskip("pandas")
    assert str(ImpreciseDistribution.FromSample(pandas.DataFrame({"c": listed}), factories)) == str(
        box
    )


def test_a_band_reads_a_lone_column_and_widens_for_a_censored_value(tmp_path):
    (path := tmp_path / "one.csv").write_text(
        "load\n" + "\n".join(["<1"] * 30 + [f"{v}" for v in range(2, 32)])
    )
    band = ProbabilityBox.FromSample(path, (0, 40))
    assert list(ends(band.getQuantileBounds(0.25))) == [0, 1]
    assert pickle.loads(pickle.dumps(band)).getQuantileBounds(0.25) == band.getQuantileBounds(0.25)
    for text in ("R,S\n1,2\n3,4\n", "1\n2\n3\n"):
        path.write_text(text)
        with pytest.raises(ValueError, match="say which column"):
            ProbabilityBox.FromSample(path, (0, 40))


def test_the_drawn_data_are_those_of_kaplan_and_meier():
    data = Measurements(np.array([1.0, 2, 3, 4, 5]), np.array([0, 1, 0, 0, 1]))
    assert data.empirical()[1] == pytest.approx([0, 0.2, 1 - 0.8 * 2 / 3, 1 - 0.8 / 3])
    mirrored = Measurements(-data.values, -data.sides)
    assert mirrored.empirical()[1] == pytest.approx(1 - data.empirical()[1][::-1])


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [SUBSET, LINES])
@pytest.mark.parametrize("case", ["GEV", "Pareto", "run-outs"])
def test_a_run_on_such_a_box_is_right_and_saved_whole(algorithm, case, tmp_path):
    law, factory, *shares = CASES[case]
    crest = ot.Normal(law.computeQuantile(0.97)[0], law.getStandardDeviation()[0])
    box = ImpreciseDistribution.FromSample(
        {"Q": typed(censored(law, 200, *shares))}, {"Q": factory, "H": crest}
    )
    result = run(algorithm, event_of("H - Q", box.getDistribution(box.getBestFit())), box)
    heights = np.array(crest.computeQuantile(((np.arange(4000) + 0.5) / 4000).tolist()))
    exact = [
        np.mean(box.getDistribution(theta).getMarginal(0).computeComplementaryCDF(heights))
        for theta in box._inputs.space.corners(box._inputs.space.imprecise, 8)
    ]
    assert_bounds(result, {"lower": min(exact), "upper": max(exact)})
    result.save(tmp_path / "result")
    again = otniss.load(tmp_path / "result")
    assert str(again.getImpreciseDistribution()) == str(box)
    row = np.array(again.getLearningTable(tests=600).getSample())[0]
    assert row[5] < row[2] < max(exact) and 0.35 < row[4] < 0.7


def test_censored_rivals_all_stay_and_the_best_fit_is_the_true_one():
    data = typed(censored(ot.LogNormal(1, 0.7), 400, 0.1, 0.02))
    factories = [ot.WeibullMinFactory(), ot.LogNormalFactory(), ot.GammaFactory()]
    box = ImpreciseDistribution.FromSample({"S": data}, {"S": factories})
    best = dict(zip(box.getParameterDescription(), box.getBestFit()))
    assert best["S.family"] == 1 and best["S.Gamma.mean"] == pytest.approx(np.exp(1.245), 0.15)


@pytest.mark.parametrize(
    "data, factory, message",
    [
        (["<1", "<1", 2, 3], ot.NormalFactory(), "2 that are not censored"),
        (["<1", 2, 3, 4], ot.UniformFactory(), "censored values need one of"),
        (["<a", 2, 3, 4], ot.NormalFactory(), "neither a number nor a limit"),
        (["<1,250", 2, 3, 4], ot.NormalFactory(), "neither a number nor a limit"),
        (["<1", 2, 3, 4], GPD, "give u with setKnownParameter"),
        ([1, 2, 30, 4000], GEV, "too few exact values"),
    ],
)
def test_what_cannot_be_fitted_is_refused(data, factory, message):
    with pytest.raises(ValueError, match=message):
        ImpreciseDistribution.FromSample(data, factory)


def test_few_exact_values_warn():
    with pytest.warns(TrustWarning, match="only 5 exact values"):
        ImpreciseDistribution.FromSample([">9", 2, 3, 4, 5, 7], ot.NormalFactory())

"""Targets as indices, what governs, the best fit, what tests are worth, and the verdict."""

import pickle
import warnings

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr, ndtri

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, ReliabilityIndex, TrustWarning
from tests.drawing.test_showing import render
from tests.oracles import event_of, joint, normal_copula
from tests.support import (
    IMPORTANCE,
    LINES,
    MONTE_CARLO,
    SUBSET,
    assert_agrees,
    assert_bounds,
    configured,
    doubts_expected,
    each_algorithm,
    ends,
    form,
    run,
)


def columns(table):
    sample = table.getSample()
    return dict(zip(sample.getDescription(), np.array(sample).T))


def named_normal(size):
    return joint(**{f"x{i}": ot.Normal() for i in range(size)})


@pytest.fixture(scope="module")
def plain():
    """Pf = Φ(-(R.mu - S.mu) / √2), so β runs from 2.83 to 4.95."""
    ot.RandomGenerator.SetSeed(0)
    inputs = joint(R=ot.Normal(10, 1), S=ot.Normal(4.5, 1))
    box = ImpreciseDistribution(inputs, {"R.mu": (9, 11), "S.mu": (4, 5)})
    algo = configured(LINES, event_of("R - S", inputs), box)
    algo.run()
    return algo


@pytest.mark.parametrize("algorithm", [SUBSET, LINES, IMPORTANCE])
def test_the_nafems_challenge(algorithm):
    inputs = joint(R=ot.Normal(477, 15), S=ot.Normal(355, 40))
    parameters = {
        "R.mean": (471.7296, 482.5105),
        "R.std": (8.0288, 23.0162),
        "S.mean": (342.1467, 368.6816),
        "S.std": (23.6986, 56.7473),
    }
    result = run(algorithm, event_of("R - S", inputs), ImpreciseDistribution(inputs, parameters))
    assert_bounds(result, {"lower": 1.013e-8, "upper": 4.621e-2}, 0.1)


def test_an_index_serves_wherever_a_probability_does(plain, tmp_path):
    result, index, p = plain.getResult(), ReliabilityIndex(3.8), float(ndtr(-3.8))
    assert (
        result.computeDesign("R.mu", index).getPoint() == result.computeDesign("R.mu", p).getPoint()
    )
    exact = 5 + 3.8 * 2**0.5
    assert result.computeRequiredChange([9, 5], "R.mu", index)[0] == pytest.approx(exact, 2e-3)
    assert result.getBeliefPlausibility(index) == result.getBeliefPlausibility(p)
    graph = result.drawBounds("R.mu", index).getGraph(0, 0)
    assert [d.getData()[0, 1] for d in graph.getDrawables() if d.getLegend() == "target"] == [p]
    result.exportReport(tmp_path / "report.html", index)
    assert "β = 3.80" in (tmp_path / "report.html").read_text("utf-8")
    within = ends(result.getReliabilityIndexBounds({"R.mu": 10}))
    assert within == pytest.approx(np.array([5, 6]) / 2**0.5, abs=0.02)
    again = configured(LINES, plain.getEvent(), result.getImpreciseDistribution())
    again.run()
    assert again.computeDesign("R.mu", index).getPoint()[0] == pytest.approx(exact, 0.01)


def test_an_index_is_refused_where_it_means_nothing(plain):
    box = plain.getResult().getImpreciseDistribution()
    mean = run(
        otniss.ImpreciseMomentSimulation, ot.SymbolicFunction(["R", "S"], ["R"]), box
    ).getMean()
    with pytest.raises(ValueError, match="no probability"):
        mean.computeDesign("R.mu", ReliabilityIndex(3.8))
    assert mean.getVerdict(12).startswith("Met") and mean.getVerdict(8).startswith("Missed")
    with pytest.raises(ValueError, match=r"write otniss.ReliabilityIndex\(3.8\)"):
        plain.getResult().getVerdict(3.8)
    with pytest.raises(ValueError, match="finite"):
        ReliabilityIndex(np.nan)
    with pytest.warns(TrustWarning, match="without ReliabilityIndex"):
        ReliabilityIndex(1e-4)


def test_the_axis_of_the_index_stands_where_its_probabilities_do(plain):
    graph = plain.getResult().drawBounds("R.mu").getGraph(0, 0)
    (text,) = (d for d in graph.getDrawables() if d.getImplementation().getClassName() == "Text")
    indices = [float(label.split("=")[1]) for label in text.getTextAnnotations()]
    assert len(indices) > 3 and np.ravel(text.getData()[:, 1]) == pytest.approx(
        ndtr(-np.array(indices))
    )


@each_algorithm
@pytest.mark.parametrize("kriging", [None, pytest.param(AdaptiveKriging(), marks=pytest.mark.slow)])
@pytest.mark.parametrize("correlation", [0, 0.4])
def test_one_flat_mode_agrees_with_form(algorithm, kriging, correlation):
    laws = {"R": ot.LogNormal(19.6, 0.12), "G": ot.Normal(1e8, 1e7), "Q": ot.Gumbel(1.4e7, 1e8)}
    inputs = joint(normal_copula(correlation, 3), **laws)
    box = ImpreciseDistribution(inputs, {"R.median": (3.1e8, 3.3e8), "Q.beta": (1.3e7, 1.5e7)})
    size = 200_000 if algorithm is MONTE_CARLO else None
    result = run(algorithm, event_of("(R - G - Q) / 1e8", inputs), box, size, Kriging=kriging)
    for theta in (None, box.getCenter()):
        there = box.getDistribution(theta or result.getUpperBound().getPoint())
        exact = form(event_of("(R - G - Q) / 1e8", there), there)
        table = columns(result.getDesignValues(theta))
        # Monte Carlo sees few failures, so its factors have errors of their own.
        noise = 8 * abs(table["alpha"]) * table["alpha_error"] * (algorithm is MONTE_CARLO)
        misses = np.array(result.getImportanceFactors(theta)) - exact.getImportanceFactors()
        assert (abs(misses) < np.maximum(0.05, noise)).all()
        gaps = table["design_value"] - exact.getPhysicalSpaceDesignPoint()
        noise = 2 * exact.getHasoferReliabilityIndex() * table["alpha_error"]
        room = 0.4 + noise * (algorithm is MONTE_CARLO)
        assert (abs(gaps) < room * np.array(there.getStandardDeviation())).all()
        fractiles = [
            there.getMarginal(i).computeCDF(x) for i, x in enumerate(table["design_value"])
        ]
        assert table["fractile"] == pytest.approx(fractiles, 1e-6)
    assert "What governs" in str(result)


def test_partial_factors_are_those_of_the_closed_form(plain, tmp_path):
    result = plain.getResult()
    table = columns(result.getDesignValues(characteristic={"R": 0.05, "S": 0.98}))
    nominal = np.array([9, 5]) + ndtri([0.05, 0.98])
    assert table["alpha"] == pytest.approx([0.5**0.5, -(0.5**0.5)], abs=0.02)
    assert table["characteristic_value"] == pytest.approx(nominal)
    assert table["partial_factor"] == pytest.approx([nominal[0] / 7, 7 / nominal[1]], 0.01)
    assert "1 - 0.000" in str(result.getDesignValues([11, 4]))
    result.save(tmp_path / "result")
    assert otniss.load(tmp_path / "result").getImportanceFactors() == result.getImportanceFactors()
    for bad, message in (({"r": 0.05}, "did you mean 'R'|'r'"), ({"R": 5}, "fractile of 'R'")):
        with pytest.raises(ValueError, match=message):
            result.getDesignValues(characteristic=bad)


@pytest.mark.parametrize("algorithm", [SUBSET, LINES, IMPORTANCE])
@pytest.mark.parametrize("seed", range(2))
def test_each_of_several_modes_has_its_factors_and_its_share(algorithm, seed):
    rng = np.random.default_rng(seed)
    size = (6, 15)[seed]
    ways = np.linalg.qr(rng.standard_normal((size, 3)))[0].T
    indices, units = np.array([3.3, 3.5, 3.8]), 10 ** rng.uniform(-0.3, 0.3, 3)
    model = ot.PythonFunction(
        size,
        1,
        func_sample=lambda x: ((indices - np.array(x) @ ways.T) * units).min(axis=1)[:, None],
    )
    box = ImpreciseDistribution(named_normal(size), {"x0.sigma": (0.99, 1.0)})
    result = run(algorithm, event_of(model, named_normal(size)), box)
    table = columns(result.getDesignValues([1.0]))
    shares = ndtr(-indices) / ndtr(-indices).sum()
    assert table["mode_share"][::size] == pytest.approx(shares, abs=0.06)
    assert (abs(table["alpha"] + ways.ravel()) < 5 * table["alpha_error"] + 0.01).all()
    assert table["alpha_error"].max() < 0.07 and "mode 3, with" in str(result)
    render(result.drawImportanceFactors())


def test_a_region_that_is_far_from_flat_says_so():
    inputs = named_normal(12)
    squares = " - ".join(f"{name}^2" for name in inputs.getDescription())
    result = run(SUBSET, event_of(f"33 - {squares}", inputs), ImpreciseDistribution(inputs, {}))
    with pytest.warns(TrustWarning, match="far from flat"):
        result.getImportanceFactors()
    assert "far from flat" in str(result) and not result.getWarnings()


def test_the_sign_of_alpha_holds_where_failure_is_the_likelier():
    inputs = joint(R=ot.Normal(4, 2), S=ot.Normal(6, 1))
    result = run(MONTE_CARLO, event_of("R - S", inputs), ImpreciseDistribution(inputs, {}), 40_000)
    table = columns(result.getDesignValues())
    assert table["alpha"] == pytest.approx(np.array([2, -1]) / 5**0.5, abs=0.05)
    assert table["design_value"] == pytest.approx([5.6, 5.6], abs=0.1)


def test_a_constant_has_no_factor_and_a_free_box_its_worse_edge():
    inputs = joint(R=ot.Normal(10, 1), S=ot.Normal(), c=ot.Normal())
    free = otniss.ProbabilityBox(ot.Normal(3, 1), ot.Normal(4, 1))
    box = ImpreciseDistribution(inputs, {"S": free, "c": (0, 2)})
    result = run(LINES, event_of("R - S - c", inputs), box)
    table = columns(result.getDesignValues())
    assert table["design_value"] == pytest.approx([8, 6, 2], abs=0.1) and table["alpha"][2] == 0
    with pytest.warns(TrustWarning, match="nearest run"):
        for value in np.linspace(0, 2, 12):
            result.getImportanceFactors([value])


def test_a_discrete_input_that_does_not_matter_has_no_factor():
    inputs = joint(R=ot.Normal(3, 1), n=ot.Bernoulli(0.3))
    result = run(SUBSET, event_of("R + 0 * n", inputs), ImpreciseDistribution(inputs, {}))
    assert result.getImportanceFactors()[1] < 0.005


@doubts_expected
def test_without_a_failure_nothing_governs():
    inputs = joint(R=ot.Normal(9, 1))
    result = run(
        MONTE_CARLO, event_of("R", inputs), ImpreciseDistribution(inputs, {"R.mu": (8, 9)})
    )
    with pytest.raises(ValueError, match="no failure was seen"):
        result.getDesignValues()
    assert result.getVerdict(0.1).startswith("Not proven") and "governs" not in str(result)


def like(size, mean, std):
    scores = ndtri((np.arange(size) + 0.5) / size)
    return mean + std * scores / scores.std(ddof=1)


def measured(strengths=10, loads=15):
    data = {"R": like(strengths, 3e7, 1.5e6), "S": like(loads, 2e7, 1.5e6)}
    return ImpreciseDistribution.FromSample(data, dict.fromkeys("RS", ot.NormalFactory()))


def worst(box):
    low, high = ends(box.getParameterRange())
    return ndtr((high[2] - low[0]) / np.hypot(high[1], high[3]))


@pytest.fixture(scope="module")
def assessed():
    ot.RandomGenerator.SetSeed(0)
    box = measured()
    return run(LINES, event_of("R - S", box.getDistribution(box.getBestFit())), box)


def test_the_summary_has_the_best_fit(assessed, plain):
    assert list(measured().getBestFit()) == pytest.approx([3e7, 1.5e6, 2e7, 1.5e6])
    (row,) = (line.split() for line in str(assessed).splitlines() if "best fit  " in line)
    assert abs(float(row[2]) - ndtr(-10 / 1.5 / 2**0.5)) < 5 * float(row[4]) < 0.3 * float(row[2])
    assert f"{-ndtri(float(row[2])):.2f} at the best fit" in str(assessed)
    assert "centre of the box" in str(plain.getResult())


def test_more_tests_give_the_box_of_a_larger_sample(assessed, tmp_path):
    assessed.save(tmp_path / "result")
    table = otniss.load(tmp_path / "result").getLearningTable(tests=20)
    assert list(table.getDescription()) == ["R", "S"] and list(columns(table)["tests"]) == [30, 35]
    exact = [worst(measured(30, 15)), worst(measured(10, 35))]
    assert columns(table)["upper"] == pytest.approx(exact, 0.03)
    assert "20 more tests" in str(pickle.loads(pickle.dumps(table)))
    render(table.draw())


def test_more_tests_need_data(plain, assessed):
    with pytest.raises(ValueError, match="no input was fitted to data"):
        plain.getResult().getLearningTable(tests=20)
    with pytest.raises(ValueError, match="whole number"):
        assessed.getLearningTable(tests=0)


def test_the_three_verdicts(plain):
    result = plain.getResult()
    met, missed, open_ = (result.getVerdict(ReliabilityIndex(b)) for b in (2.5, 5.2, 3.8))
    assert met.startswith("Met over the whole box") and missed.startswith("Missed over the whole")
    least = float(open_.split("R.mu is at least ")[1].rstrip("."))
    assert open_.startswith("Not proven") and 0 < least - (5 + 3.8 * 2**0.5) < 0.2
    assert "use more samples" in result.getVerdict(result.getUpperBound().getValue())
    assert "narrow several" in result.getVerdict(ReliabilityIndex(4.8))


def test_the_tests_that_a_verdict_asks_for_are_enough(assessed):
    def proven_index(*counts):
        """By the pivots of two normal samples whose means are 10 apart, with deviations of 1.5."""
        rng, sizes = np.random.default_rng(0), np.array(counts)
        sigmas = 1.5 * np.sqrt((sizes - 1) / rng.chisquare(sizes - 1, (100_000, 2)))
        gaps = 10 + (sigmas / np.sqrt(sizes) * rng.standard_normal(sigmas.shape)).sum(axis=1)
        return np.quantile(gaps / np.hypot(*sigmas.T), 0.05)

    text = assessed.getVerdict(ReliabilityIndex(3.6))
    count = int(text.split(" more tests of each")[0].split()[-1])
    assert (
        proven_index(10 + count // 3, 15 + count // 3) < 3.6 < proven_index(10 + count, 15 + count)
    )
    assert "would not prove it" in assessed.getVerdict(ReliabilityIndex(5))


def test_the_report_has_partial_factors_on_request(plain, tmp_path):
    result, path, fractiles = plain.getResult(), tmp_path / "report.html", {"R": 0.05}
    result.exportReport(path, characteristic=fractiles)
    factor = columns(result.getDesignValues(characteristic=fractiles))["partial_factor"][0]
    assert factor == pytest.approx((9 + ndtri(0.05)) / 7, 0.02)
    assert f">{factor:.4g}<" in path.read_text("utf-8")
    with pytest.raises(ValueError, match="fractile of 'R'"):
        result.exportReport(path, characteristic={"R": 5})


def test_the_report_has_the_doubts_about_its_tables(assessed, tmp_path, monkeypatch):
    table = type(assessed).getLearningTable

    def doubted(self, **keywords):
        warnings.warn("a row is doubtful.", TrustWarning, stacklevel=1)
        return table(self, **keywords)

    monkeypatch.setattr(type(assessed), "getLearningTable", doubted)
    assessed.exportReport(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text("utf-8").count("A row is doubtful.") == 1


def test_each_input_may_have_its_own_file_and_an_approximate_level_stays_known(tmp_path):
    (tmp_path / "r.csv").write_text("R\n10.5\n11.5\n9.5\n12\n>12.5\n10\n")
    (tmp_path / "s.csv").write_text("year,S\n1,4\n2,6\n3,5.5\n4,4.5\n")
    files = {"R": tmp_path / "r.csv", "S": str(tmp_path / "s.csv")}
    factories = dict.fromkeys(files, ot.NormalFactory())
    with pytest.warns(TrustWarning, match="'R'.* censored"):
        box = ImpreciseDistribution.FromSample(files, factories)
    assert box.getBestFit()[2] == pytest.approx(5)
    text = " ".join(str(box).split())
    assert "(1 above 12.5)" in text and "approximate, with so few values of R" in text
    with pytest.raises(TypeError, match="say which input each holds"):
        ImpreciseDistribution.FromSample(list(files.values()), factories)


def factors_of(formula, inputs, fractiles):
    box = otniss.ImpreciseDistribution(inputs, {})
    result = run(LINES, event_of(formula, inputs), box)
    return columns(result.getDesignValues(characteristic=fractiles))["partial_factor"]


def design_point(inputs, slopes):
    """Of the margin `slopes @ x`, for normal inputs."""
    mean, covariance = np.array(inputs.getMean()), np.array(inputs.getCovariance())
    return mean - covariance @ slopes * (slopes @ mean) / (slopes @ covariance @ slopes)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_load_has_the_same_partial_factor_whichever_its_sign(sign):
    inputs = joint(R=ot.Normal(285, 10), Q=ot.Normal(sign * 150, 30))
    factors = factors_of(f"R - ({sign}) * Q", inputs, {"R": 0.05, "Q": 0.5 + sign * 0.48})
    design, nominal = 271.5, np.array([285, 150]) + [10, 30] * ndtri([0.05, 0.98])
    assert factors == pytest.approx([nominal[0] / design, design / nominal[1]], 0.005)


def test_a_resistance_that_rises_with_the_load_is_still_one():
    inputs = ot.Normal([285, 150], [10, 30], ot.CorrelationMatrix(2, [1, 0.6, 0.6, 1]))
    inputs.setDescription(["R", "Q"])
    design, nominal = design_point(inputs, np.array([1, -1]))[0], 285 + 10 * ndtri(0.05)
    assert design > 285
    assert factors_of("R - Q", inputs, {"R": 0.05})[0] == pytest.approx(nominal / design, 0.005)


def test_a_weight_that_stabilises_is_an_action():
    inputs = joint(R=ot.Normal(200, 10), G=ot.Normal(100, 15), Q=ot.Normal(150, 30))
    design = design_point(inputs, np.array([1, 1, -1]))[1]
    assert factors_of("R + G - Q", inputs, {"G": 0.5})[1] == pytest.approx(design / 100, 0.01)


def test_the_figure_that_a_script_reads_is_safe():
    inputs = joint(R=ot.Normal(300, 25), S=ot.Normal(170, 15))
    event, spread = event_of("R - S", inputs), np.hypot(25, 15)
    free = otniss.ProbabilityBox(ot.Normal(285, 25), ot.Normal(315, 25))
    worst, mean = ndtr(-115 / spread), ndtr(-130 / np.hypot(spread, 5))
    for parameters, settings, exact in (
        ({"R.mu": (285, 315)}, {}, worst),
        ({"R": free}, {}, worst),
        ({"R.mu": ot.Uniform(285, 315), "S.mu": (160, 170)}, {}, worst),
        ({"R.mu": ot.Normal(300, 5)}, {}, mean),
        ({"R.mu": (285, 315)}, {"ExpansionPoint": [300]}, ndtr(-130 / spread)),
    ):
        result = run(LINES, event, otniss.ImpreciseDistribution(inputs, parameters), **settings)
        estimate, error = result.getProbabilityEstimate(), result.getStandardDeviation()
        assert_agrees(estimate, error + 1e-3 * exact, exact, 0.03)
        assert result.getCoefficientOfVariation() == error / estimate

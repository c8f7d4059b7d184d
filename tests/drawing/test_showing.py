"""Summaries, tables and graphs."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import openturns as ot
import pytest

import otniss
from otniss import usecases
from otniss.drawing import plots
from tests.oracles import event_of, joint
from tests.support import LINES, SUBSET, ends, run, solve

HOSTILE = "<b>$x_^$"


def assert_legible(axes):
    """No name leaves the axes, and the legend covers no curve and no name."""
    frame, legend = axes.get_window_extent(), axes.get_legend()
    names = [own.get_window_extent() for own in axes.texts if not own.get_clip_on()]
    assert all(own.x1 <= frame.x1 for own in names) and axes.get_ylabel() != "rank"
    if legend is not None:
        covered = legend.get_window_extent()
        points = [axes.transData.transform(own.get_xydata()) for own in axes.lines]
        assert not any(covered.contains(*point) for own in points for point in own)
        assert not any(map(covered.overlaps, names))


def render(graph):
    matplotlib = pytest.importorskip("matplotlib")
    matplotlib.use("Agg")
    from openturns.viewer import View

    view = View(graph)
    view.getFigure().canvas.draw()
    pixels = np.asarray(view.getFigure().canvas.buffer_rgba())[..., :3].astype(int)
    for axes in view.getFigure().axes:
        assert_legible(axes)
    view.close()
    # Something is drawn in colour, beyond the black and grey of the axes.
    assert (np.ptp(pixels, axis=2) > 60).sum() > 50


@pytest.fixture(scope="module")
def result():
    ot.RandomGenerator.SetSeed(0)
    return solve(SUBSET, usecases.ToyCase(2))


def test_the_summary_leads_with_the_bounds_and_ranks_the_indices(result):
    text = str(result)
    order = [
        "upper bound ",
        "upper bound at x1.mu = -0.2",
        "Sobol'",
        "\n  x1.sigma",
        "\n  x2.mu",
        "model calls",
        "not a safe figure",
    ]
    assert [text.index(part) for part in order] == sorted(text.index(part) for part in order)


def test_exports_have_descriptions(result, tmp_path):
    result.getBoundsSample().exportToCSVFile(str(tmp_path / "bounds.csv"))
    bounds = ot.Sample.ImportFromCSVFile(str(tmp_path / "bounds.csv"))
    assert list(bounds.getDescription())[::4] == ["value", "x1.mu"]
    assert np.ravel(bounds[:, 0]) == pytest.approx(ends(result.getBounds()))
    indices = result.getIndicesSample()
    assert (
        indices.getDescription()[2] == "x1.sigma"
        and indices[3, 2] == result.getTotalOrderIndices()[2]
    )
    assert ends(result.getReliabilityIndexBounds()) == pytest.approx([3.04, 5.31], abs=0.1)


def test_a_component_graph_shows_the_component(result):
    curve = np.array(result.drawComponents("x1.sigma").getGraph(0, 0).getDrawable(1).getData())
    assert curve[:, 1] == pytest.approx(np.ravel(result.getComponent("x1.sigma")(curve[:, :1])))


def test_a_contour_has_its_axes_the_right_way_round(result):
    names, reference = ["x1.sigma", "x2.mu"], [0, 0, 1, 1]
    contour = result.drawRatioContour(reference, names).getDrawable(0)
    expected = result.getRatioFunction(reference, names)([0.8 + 0.4 / 32, -0.2])[0]
    assert contour.getData()[1, 0] == pytest.approx(expected)


def test_every_graph_renders_with_a_hostile_name():
    inputs = joint(**{HOSTILE: ot.Normal(), "_b": ot.Normal()})
    model = ot.SymbolicFunction(["a", "b"], ["4 - a - b"])
    model.setOutputDescription([HOSTILE])
    event, reference = event_of(model, inputs), [0, 1]

    def box(mean):
        return otniss.ImpreciseDistribution(inputs, {f"{HOSTILE}.mu": mean, "_b.sigma": (0.8, 1.2)})

    fuzzy = run(
        SUBSET, event, box(otniss.FuzzyNumber(0, 0.2, 0.5)), 5000, Kriging=otniss.AdaptiveKriging()
    )
    evidence = run(
        LINES, event, box(otniss.EvidenceStructure([(0, 0.3, 0.5), (0.2, 0.5, 0.5)])), 128
    )
    moments = run(otniss.ImpreciseMomentSimulation, model, box((0, 0.5)), 2000)
    for graph in [
        box((0, 0.5)).drawCDF(HOSTILE),
        fuzzy.drawBounds(target=1e-3),
        fuzzy.drawComponents(),
        fuzzy.drawInteraction(),
        fuzzy.drawIndices(),
        fuzzy.drawLevels(),
        fuzzy.drawTraining(),
        fuzzy.drawConvergence(),
        fuzzy.drawMembership(),
        evidence.drawRatio(reference),
        evidence.drawRatio(reference, together=True),
        evidence.drawRatioContour(reference),
        evidence.drawLines(),
        evidence.drawBeliefPlausibility(),
        evidence.getLearningTable().draw(),
        moments.drawCDF(),
    ]:
        render(graph)
    for shown in (fuzzy, moments, moments.getMean(), evidence.getLearningTable()):
        assert HOSTILE not in shown._repr_html_() and "&lt;b&gt;$x_^$" in shown._repr_html_()


def test_openturns_has_nothing_to_warn_of_and_keeps_its_settings(tmp_path):
    """Its deprecation warnings go to its own log, so they are read from a process's output."""
    script = """
import sys, openturns as ot, otniss
from otniss.usecases import NormalSum
case, before = NormalSum(0.71), (ot.Log.Flags(), repr(ot.ResourceMap.GetKeys()))
algo = otniss.GlobalImpreciseLineSampling(case.event, case.box)
algo.setKriging(otniss.AdaptiveKriging())
algo.setMaximumOuterSampling(128)
algo.run()
algo.getResult().save(sys.argv[1])
result = otniss.load(sys.argv[1])
result.getKrigingMetaModel(), result.drawTraining(), result.drawLines(), result.drawIndices()
otniss.ImpreciseDistribution.FromSample([1.0, 2.0, 4.0], ot.GumbelFactory()).drawCDF()
assert before == (ot.Log.Flags(), repr(ot.ResourceMap.GetKeys()))
"""
    command = [sys.executable, "-c", script, tmp_path / "result"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_a_graph_that_cannot_be_drawn_says_why(result):
    with pytest.raises(ValueError, match="needs 2 parameters"):
        result.drawInteraction(["x1.mu"])
    with pytest.raises(ValueError, match="setKriging"):
        result.drawTraining()
    with pytest.raises(ValueError, match="two inputs, not 5"):
        solve(LINES, usecases.Rivet(), 256).drawLines()


@pytest.mark.parametrize("count", [2, 30])
def test_a_ranking_reads_from_the_top_with_whole_names(count):
    names = [f"Young's modulus of BAR {i}.sigmaOverMu" for i in range(count)]
    values = np.linspace(1, 0.9, count)
    graph = plots.bars("", "index", names, {"first order": (values,), "total": (values,)})
    assert (np.diff(np.array(graph.getDrawables()[-1].getData())[:, 1]) < 0).all()
    render(graph)


def test_bounds_are_on_one_logarithmic_scale_and_a_ratio_marks_its_reference(result):
    grid = result.drawBounds(["x1.mu", "x1.sigma"], 1e-5)
    first, second = grid.getGraph(0, 0), grid.getGraph(0, 1)
    assert first.getLogScale() == ot.GraphImplementation.LOGY and "target" in first.getLegends()
    assert (ends(first.getBoundingBox())[:, 1] == ends(second.getBoundingBox())[:, 1]).all()
    mark = result.drawRatio([0, 0, 1.1, 1], "x1.sigma").getGraph(0, 0).getDrawables()[-1]
    assert mark.getLegend() == "reference" and list(mark.getData()[0]) == [1.1, 1]


def test_a_cdf_is_drawn_over_a_given_range(result):
    box = result.getImpreciseDistribution()
    assert ends(box.drawCDF("x1", 2, 5).getBoundingBox())[:, 0] == pytest.approx([2, 5], abs=0.05)
    with pytest.raises(ValueError, match="xMin < xMax"):
        box.drawCDF("x1", 9)

"""No text of a graph lies over another, or leaves the figure."""

import itertools

import numpy as np
import openturns as ot
import pytest

from otniss import ImpreciseDistribution
from tests.larger import system
from tests.oracles import event_of, joint
from tests.support import MONTE_CARLO, SUBSET, doubts_expected, run


def _texts(axes):
    found = list(axes.texts) + [axes.xaxis.label, axes.yaxis.label]
    for axis, limits in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
        ticks = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
        found += [tick.label1 for tick in ticks if limits[0] <= tick.get_loc() <= limits[1]]
        found.append(axis.get_offset_text())
    return [text for text in found if text.get_text() and text.get_visible()]


def faults(graph):
    pytest.importorskip("matplotlib").use("Agg")
    from openturns.viewer import View

    view = View(graph)
    (figure := view.getFigure()).canvas.draw()
    texts = [text for axes in figure.axes if axes.axison for text in _texts(axes)] + figure.texts
    boxes = [(text.get_text(), text.get_window_extent().padded(-1)) for text in texts]
    found = [
        (a, b) for (a, one), (b, other) in itertools.combinations(boxes, 2) if one.overlaps(other)
    ]
    found += [text for text, box in boxes if box.x0 < 0 or box.y0 < 0 or box.x1 > figure.bbox.x1]
    view.close()
    return found


def study(count, mean=2.35e8):
    names = [f"yield strength of the lower chord {i}" for i in range(max(count, 2))]
    inputs, way = (
        joint(**dict.fromkeys(names, ot.Normal(mean, mean / 20))),
        1 / np.arange(1, len(names) + 1),
    )

    def margins(x):
        return 1.5e-4 * (3.5 + 20 * (np.array(x) / mean - 1) @ way / np.linalg.norm(way))[:, None]

    model = ot.PythonFunction(len(names), 1, func_sample=margins)
    parameters = {f"{name}.mu": (0.99 * mean, 1.01 * mean) for name in names[:count]}
    return run(SUBSET, event_of(model, inputs), ImpreciseDistribution(inputs, parameters), 2000)


@doubts_expected
@pytest.mark.slow
@pytest.mark.parametrize("count, mean", [(1, 2.35e8), (5, 0.00235), (20, 23_500.0)])
def test_long_names_and_long_numbers(count, mean):
    result = study(count, mean)
    graphs = {
        "bounds": result.drawBounds(target=1e-4),
        "components": result.drawComponents(),
        "indices": result.drawIndices(),
        "exceedance": result.drawExceedance(),
        "importance": result.drawImportanceFactors(),
        "learning": result.getLearningTable().draw(),
        "levels": result.drawLevels(),
        "CDF": result.getImpreciseDistribution().drawCDF(0),
    }
    assert not {name: found for name, graph in graphs.items() if (found := faults(graph))}


def test_an_exceedance_curve_ends_where_it_stops_changing():
    inputs = joint(x=ot.Normal())
    result = run(
        SUBSET, event_of("3 - x", inputs), ImpreciseDistribution(inputs, {"x.mu": (0, 0.5)})
    )
    (lower,) = (d for d in result.drawExceedance().getDrawables() if d.getLegend() == "lower bound")
    assert list(lower.getData()[-1]) == pytest.approx([3, 0.5], abs=0.05)


def test_members_go_by_name():
    inputs, models = joint(x=ot.Normal(), y=ot.Normal()), []
    for name, formula in (("bending stress", "2 - x"), ("shear", "2.2 - y"), ("shear", "2.3 + y")):
        models.append(ot.SymbolicFunction(["x", "y"], [formula]))
        models[-1].setOutputDescription([name])
    result = run(
        MONTE_CARLO, system(ot.UnionEvent, models, inputs), ImpreciseDistribution(inputs, {})
    )
    assert (
        result.getMemberResult("bending stress").getBounds()
        == result.getMemberResult(0).getBounds()
    )
    assert "Member 0 (bending stress < 0) governs" in str(result)
    for name, message in (("shear", r"\[1, 2\] all go by"), ("bending", "bending stress")):
        with pytest.raises(ValueError, match=message):
            result.getMemberResult(name)

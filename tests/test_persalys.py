"""Against the real Persalys, where it is installed."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from tests.support import LINES, SUBSET, assert_bounds, run

ROOT = Path(__file__).parents[1]


@pytest.fixture
def persalys():
    if os.environ.get("OTNISS_NEEDS_PERSALYS"):
        return __import__("persalys")
    return pytest.importorskip("persalys")


@pytest.mark.parametrize("kind", ["symbolic", "python"])
@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_a_limit_state_gives_the_event_and_named_inputs(persalys, kind, correlation, tmp_path):
    inputs = [
        persalys.Input("R", 6.0, ot.Normal(6.0, 1.0)),
        persalys.Input("factor", 2.0),
        persalys.Input("S", 0.0, ot.Normal(0.0, 0.5)),
    ]
    outputs = [persalys.Output("other"), persalys.Output("excess")]
    if kind == "symbolic":
        model = persalys.SymbolicPhysicalModel("bar", inputs, outputs, ["R", "factor * S - R"])
    else:
        code = "def _exec(R, factor, S):\n    other = R\n    excess = factor * S - R\n"
        code += "    return other, excess\n"
        model = persalys.PythonPhysicalModel("bar", inputs, outputs, code)
    if correlation:
        model.setCopula(
            ["R", "S"], ot.NormalCopula(ot.CorrelationMatrix(2, [1, correlation, correlation, 1]))
        )
    event, distribution = otniss.fromPersalys(
        persalys.LimitState("yield", model, "excess", ot.Greater(), -1.0)
    )
    box = otniss.ImpreciseDistribution(distribution, {"R.mu": (5.5, 6.5)})
    result = run(LINES if kind == "python" else SUBSET, event, box)
    deviation = (2 - 2 * correlation) ** 0.5
    assert_bounds(result, {"lower": ndtr(-5.5 / deviation), "upper": ndtr(-4.5 / deviation)})
    result.save(tmp_path / "result")
    assert otniss.load(tmp_path / "result").getBounds() == result.getBounds()


def test_the_example_runs_otniss_inside_a_persalys_model(persalys):
    environment = {**os.environ, "MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)}
    example = ROOT / "python_examples" / "plot_persalys.py"
    printed = subprocess.run(
        [sys.executable, example], env=environment, capture_output=True, text=True, check=True
    ).stdout
    worst = [float(line.split()[-1]) for line in printed.splitlines() if line.startswith("area")]
    # The example's bar, at the corner of its box, in closed form.
    exact = [
        ndtr((75000 / a - 290) / (30**2 + (6000 / a) ** 2) ** 0.5) for a in (380, 420, 460, 500)
    ]
    assert worst == pytest.approx(exact, rel=0.05)


def test_otniss_does_not_import_persalys():
    check = "import sys, otniss; sys.exit('persalys' in sys.modules or 'matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], cwd=ROOT).returncode == 0
    with pytest.raises(TypeError, match="persalys.LimitState"):
        otniss.fromPersalys(ot.Normal())


def test_a_deterministic_input_becomes_a_constant(persalys):
    inputs = [
        persalys.Input("R", 6.0, ot.Normal(6.0, 1.0)),
        persalys.Input("offset", 1.0),
        persalys.Input("factor", 2.0),
        persalys.Input("S", 1.0, ot.Normal(1.0, 0.5)),
    ]
    formulas = ["R - factor * S - offset"]
    model = persalys.SymbolicPhysicalModel("bar", inputs, [persalys.Output("g")], formulas)
    model.setCopula(["R", "S"], ot.NormalCopula(ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1])))
    limit = persalys.LimitState("yield", model, "g", ot.Less(), 0.0)
    with pytest.raises(ValueError, match="deterministic input"):
        otniss.fromPersalys(limit, ["R"])
    event, distribution = otniss.fromPersalys(limit, ["factor"])
    result = run(LINES, event, otniss.ImpreciseDistribution(distribution, {"factor": (1, 2)}))
    assert_bounds(result, {"lower": ndtr(-4 / 0.75**0.5), "upper": ndtr(-3)})


@pytest.mark.parametrize("kind, exact", [(0, 1 - ndtr(2) * ndtr(2.5)), (1, ndtr(-2) * ndtr(-2.5))])
def test_a_limit_state_of_several_outputs_is_a_system(kind, exact):
    """A stand-in with the methods that the source of Persalys has after version 20.0."""
    formulas = {"sag": "a", "stress": "-b"}

    def function(outputs):
        made = ot.SymbolicFunction(["a", "b"], [formulas[name] for name in outputs])
        made.setOutputDescription(outputs)
        return made

    model = SimpleNamespace(
        getStochasticInputNames=lambda: ["a", "b"],
        getDistribution=lambda: ot.Normal(2),
        getRestrictedFunction=function,
    )
    state = SimpleNamespace(
        Union=0,
        getType=lambda: kind,
        getPhysicalModel=lambda: model,
        getOutputNames=lambda: ["sag", "stress"],
        getOperator=[ot.Greater(), ot.Less()].__getitem__,
        getThreshold=[2.0, -2.5].__getitem__,
    )
    event, distribution = otniss.fromPersalys(state)
    result = run(SUBSET, event, otniss.ImpreciseDistribution(distribution, {}))
    assert_bounds(result, {"lower": exact, "upper": exact})

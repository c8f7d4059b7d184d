"""
Persalys
========

otniss works in both directions with Persalys: it takes a limit state from a study, and it runs
inside a Persalys Python model. Run this script with the Python that has Persalys: that of SALOME,
or ``/usr/bin/python3`` with Debian's ``python3-persalys``.

A bar of area A, in mm², fails if a force F, in N, brings its stress above its strength R, in MPa.

.. image:: /images/persalys.png
   :alt: The worst failure probability against the area of the bar
"""

# %%
# sphinx_gallery_thumbnail_path = "images/persalys.png"
import openturns as ot
from openturns.viewer import View

import otniss

try:
    import persalys
except ImportError:
    print("This example needs Persalys.")
    raise SystemExit(0) from None

# %%
# From a study to otniss
# ----------------------
# One call gives the event, and the inputs under the study's own names.
ot.RandomGenerator.SetSeed(0)
variables = [
    persalys.Input("R", 300.0, ot.Normal(300.0, 30.0)),
    persalys.Input("F", 75e3, ot.Normal(75e3, 5e3)),
    persalys.Input("A", 420.0),
]
bar = persalys.SymbolicPhysicalModel("bar", variables, [persalys.Output("G")], ["R - F / A"])
event, inputs = otniss.fromPersalys(persalys.LimitState("yield", bar, "G", ot.Less(), 0.0))
box = otniss.ImpreciseDistribution(inputs, {"R.mu": (290, 310), "F.sigma": (4e3, 6e3)})
algo = otniss.ImpreciseSubsetSimulation(event, box)
algo.run()
print(algo.getResult())

# %%
# otniss inside a study
# ---------------------
# Paste this code into a Python model, and the worst Pf becomes an output like any other: for a
# design of experiments, or an optimisation.
code = """
def _exec(area):
    import openturns as ot
    import otniss

    inputs = ot.Normal([300.0, 75e3], [30.0, 5e3])
    inputs.setDescription(["R", "F"])
    margin = ot.SymbolicFunction(["R", "F"], [f"R - F / {area}"])
    output = ot.CompositeRandomVector(margin, ot.RandomVector(inputs))
    box = otniss.ImpreciseDistribution(inputs, {"R.mu": (290, 310), "F.sigma": (4e3, 6e3)})
    algo = otniss.GlobalImpreciseLineSampling(ot.ThresholdEvent(output, ot.Less(), 0.0), box)
    algo.run()
    worst = algo.getResult().getUpperBound().getValue()
    return worst
"""
sizing = persalys.PythonPhysicalModel(
    "sizing", [persalys.Input("area", 420.0)], [persalys.Output("worst")], code
)
areas = ot.Sample([[380.0], [420.0], [460.0], [500.0]])
worst = sizing.getFunction()(areas)
for area, probability in zip(areas, worst):
    print(f"area {area[0]:.0f}: at worst {probability[0]:.3e}")

graph = ot.Graph("Sizing a bar inside Persalys")
graph.add(ot.Curve(areas, worst))
graph.setXTitle("area")
graph.setYTitle("upper bound of Pf")
graph.setAxes(True)
graph.setLogScale(ot.GraphImplementation.LOGY)
view = View(graph)
View.ShowAll()

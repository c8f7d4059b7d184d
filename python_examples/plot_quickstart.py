"""
Quick start
===========

A steel bar of 450 mm² is pulled by a load, in kN. It fails if the stress passes its strength, in
MPa. Both are normal, but the mean strength and the scatter of the load are only known to lie in
intervals. How bad can the failure probability Pf be, and which interval is to blame?

.. plot:: sketches.py bar
"""

# %%
# The event is an ordinary OpenTURNS event.
import importlib.util

import openturns as ot

import otniss

ot.RandomGenerator.SetSeed(0)
inputs = ot.Normal([300.0, 75.0], [25.0, 7.0])
inputs.setDescription(["strength", "load"])
margin = ot.SymbolicFunction(["strength", "load"], ["strength - 1000 * load / 450"])
margin.setOutputDescription(["margin"])
event = ot.ThresholdEvent(ot.CompositeRandomVector(margin, ot.RandomVector(inputs)), ot.Less(), 0.0)

# %%
# The box says what is not known. One subset simulation answers for all of it.
box = otniss.ImpreciseDistribution(inputs, {"strength.mu": (285, 315), "load.sigma": (5, 9)})
algo = otniss.ImpreciseSubsetSimulation(event, box)
algo.run()
result = algo.getResult()
print(result)

# %%
# Each panel holds one parameter at a value, and shows the least and the greatest Pf that the other
# still allows. The upper curve passes below a target of 1e-5 if the mean strength proves to be
# above about 303 MPa, and only just if the load's scatter proves to be at its least.
#
# The bars give each parameter's share of the variation of Pf: the strength matters more.
if importlib.util.find_spec("matplotlib"):
    from openturns.viewer import View

    View(result.drawBounds(target=1e-5), figure_kw={"figsize": (10, 4.5)})
    View(result.drawIndices())
    View.ShowAll()

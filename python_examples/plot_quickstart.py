"""
Quick start
===========

Two inputs are normal, but their means and deviations are only known to lie in intervals. How bad
can the failure probability be, and which of the four intervals is to blame?
"""

# %%
# The event is an ordinary OpenTURNS event.
import importlib.util

import openturns as ot

import otniss

ot.RandomGenerator.SetSeed(0)
inputs = ot.Normal(2)
inputs.setDescription(["x1", "x2"])
g = ot.SymbolicFunction(["x1", "x2"], ["1 - (x1-1)^2/25 - (x2-1)^3/36"])
event = ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(inputs)), ot.Less(), 0.0)

# %%
# The box says what is not known. One subset simulation answers for all of it.
box = otniss.ImpreciseDistribution(
    inputs,
    {"x1.mu": (-0.2, 0.2), "x2.mu": (-0.2, 0.2), "x1.sigma": (0.8, 1.2), "x2.sigma": (0.8, 1.2)},
)
algo = otniss.ImpreciseSubsetSimulation(event, box)
algo.run()
result = algo.getResult()
print(result)

# %%
# The bounds are four decades apart, and the upper one is ten times the average. The components
# show how each parameter moves Pf: the deviations matter, and the means much less.
if importlib.util.find_spec("matplotlib"):
    from openturns.viewer import View

    View(result.drawComponents(), figure_kw={"figsize": (10, 6), "layout": "constrained"})
    View(result.drawIndices())
    View(result.drawLevels())
    View.ShowAll()

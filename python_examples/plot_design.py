"""
Design under ignorance
======================

A tie's width and thickness are ours to choose, and the workshop holds them to a tight tolerance.
The strength's scatter is only known to lie in an interval, and so is the eccentricity of the load,
which is a constant. We want the cheapest tie that is safe whatever those two are.
Lengths are in mm, the load in N and the strength in MPa.

.. plot:: sketches.py tie
"""

import openturns as ot
from openturns.viewer import View

import otniss

ot.RandomGenerator.SetSeed(0)
inputs = ot.Normal([30.0, 10.0, 300.0, 60e3, 0.0], [0.05, 0.02, 20.0, 6e3, 1.0])
inputs.setDescription(["width", "thickness", "strength", "load", "offset"])
stress = "load / (width * thickness) * (1 + 6 * offset / width)"
margin = ot.SymbolicFunction(inputs.getDescription(), [f"strength - {stress}"])
event = ot.ThresholdEvent(ot.CompositeRandomVector(margin, ot.RandomVector(inputs)), ot.Less(), 0.0)
box = otniss.ImpreciseDistribution(
    inputs,
    {
        "width.mu": (28, 40),
        "thickness.mu": (9, 12),
        "strength.sigma": (15, 22),
        "offset": (0.0, 0.8),  # An input's own name makes it a constant.
    },
)
algo = otniss.GlobalImpreciseLineSampling(event, box)
algo.run()
result = algo.getResult()
print(result)

# %%
# The cheapest tie whose upper confidence limit on Pf is at most 1e-4. Runs there confirm it.
cost = ot.SymbolicFunction(["w", "t"], ["w * t + 3 * t^2 + w^2 / 4"])
design = algo.computeDesign(["width.mu", "thickness.mu"], 1e-4, cost)
print("design:", design)

# %%
# The bounds of that tie alone, and which ignorance is worth removing. This takes no further call.
chosen = algo.getResult().getResultWithin(design)
print(chosen)
print(chosen.getLearningTable())

# %%
# With the thickness left open too, no width would be enough for 1e-5.
try:
    result.computeDesign("width.mu", 1e-5)
except ValueError as refusal:
    print(refusal)

# %%
# Both bounds against each dimension, over all the other parameters.
view = View(result.drawBounds(["width.mu", "thickness.mu"], target=1e-4))
View.ShowAll()

"""
From ten measurements to bounds
===============================

Ten specimens were broken, and 25 yearly peak loads were recorded, both as stresses in MPa. The
member fails if the load S passes the strength R. Fitting a distribution to each and going on as if
it were true hides how little data that is.
"""

# %%
# The data are drawn here from known distributions, so that we can check the answer.
import openturns as ot
from openturns.viewer import View

import otniss

ot.RandomGenerator.SetSeed(0)
strength, load = ot.LogNormal(3.5, 0.08), ot.Gumbel(1.5, 15.0)
data = {"R": strength.getSample(10), "S": load.getSample(25)}
factories = {"R": ot.LogNormalFactory(), "S": ot.GumbelFactory()}

# %%
# The box holds all four true parameters with a probability of 90 %.
box = otniss.ImpreciseDistribution.FromSample(data, factories, level=0.9)
print(box)
view = View(box.drawCDF("R"))

# %%
# So the bounds hold the true Pf with a probability of 90 % or more.
margin = ot.SymbolicFunction(["R", "S"], ["R - S"])
inputs = ot.RandomVector(box.getDistribution(box.getCenter()))
event = ot.ThresholdEvent(ot.CompositeRandomVector(margin, inputs), ot.Less(), 0.0)
algo = otniss.GlobalImpreciseLineSampling(event, box)
algo.run()
result = algo.getResult()
print(result)
truth = load.computeComplementaryCDF(strength.getSample(1_000_000)).computeMean()[0]
print(f"\nThe true Pf is {truth:.1e}.")

# %%
# Should the next budget go on specimens or on load records?
table = result.getLearningTable()
print(table)
view = View(table.draw())
View.ShowAll()

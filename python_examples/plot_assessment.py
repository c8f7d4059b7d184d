"""
From test data to a verdict
===========================

An old bridge girder must reach a yearly reliability index of 4.7. Its resistance R is known from 12
tests, and its yearly peak traffic load Q from 30 years of records. Its permanent load G was never
measured. All are bending moments in kNm.
"""

# %%
# The measurements are drawn here from known distributions. The mean of G gets an interval.
import textwrap

import openturns as ot
from openturns.viewer import View

import otniss

ot.RandomGenerator.SetSeed(0)
data = {"R": ot.LogNormal(6.0, 0.06).getSample(12), "Q": ot.Gumbel(10.0, 110.0).getSample(30)}
factories = {"R": ot.LogNormalFactory(), "G": ot.Normal(100.0, 8.0), "Q": ot.GumbelFactory()}
box = otniss.ImpreciseDistribution.FromSample(data, factories, 0.95, {"G.mean": (95, 105)})

margin = ot.SymbolicFunction(["R", "G", "Q"], ["R - G - Q"])
inputs = ot.RandomVector(box.getDistribution(box.getBestFit()))
event = ot.ThresholdEvent(ot.CompositeRandomVector(margin, inputs), ot.Less(), 0.0)
algo = otniss.GlobalImpreciseLineSampling(event, box)
algo.run()
result = algo.getResult()
print(result)

# %%
# The best fit meets the target, but the data allow worse distributions too.
target = otniss.ReliabilityIndex(4.7, period=1)
print(textwrap.fill(result.getVerdict(target), 90))
view = View(result.drawBounds(["R.sigmaLog", "Q.beta"], target), figure_kw={"figsize": (11, 4.5)})

# %%
# Which input is worth 20 more tests?
print(result.getLearningTable(tests=20))

# %%
# The design values and partial factors: at the upper bound, and at the best fit.
fractiles = {"R": 0.05, "G": 0.5, "Q": 0.98}
print(result.getDesignValues(characteristic=fractiles))
print(result.getDesignValues(box.getBestFit(), fractiles))
view = View(result.drawImportanceFactors())
View.ShowAll()

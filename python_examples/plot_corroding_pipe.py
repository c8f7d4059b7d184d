"""
A corroding pipe
================

A steel pipe of 600 mm has a wall of 9 mm, which corrodes at a rate that is poorly known. It bursts
if the peak pressure of a year passes what the remaining wall can hold. It has served for 20 years.
How many are left?
"""

# %%
# The strength (MPa) and the rate (mm a year) last for life. The pressure (MPa) is new each year.
import openturns as ot
from openturns.viewer import View

import otniss

ot.RandomGenerator.SetSeed(0)
laws = {
    "strength": ot.LogNormalMuSigma(480.0, 24.0).getDistribution(),
    "rate": ot.LogNormalMuSigma(0.05, 0.012).getDistribution(),
    "pressure": ot.Gumbel(0.25, 7.5),
    "age": ot.Dirac(0.0),
}
inputs = ot.JointDistribution(list(laws.values()))
inputs.setDescription(list(laws))
box = otniss.ImpreciseDistribution(inputs, {"rate.mean": (0.04, 0.06), "pressure.beta": (0.2, 0.3)})

margin = ot.SymbolicFunction(list(laws), ["2 * strength * (9 - rate * age) / 600 - pressure"])
margin.setOutputDescription(["margin"])
burst = ot.ThresholdEvent(ot.CompositeRandomVector(margin, ot.RandomVector(inputs)), ot.Less(), 0.0)
life = otniss.LifetimeEvent(burst, "age", range(1, 51), renewed=["pressure"])

# %%
# One run serves every year.
algo = otniss.ImpreciseSubsetSimulation(life, box)
algo.setCondition(life.getSurvival(20))
algo.run()
result = algo.getResult()
print(result)

# %%
# The age up to which the pipe meets a target: for the rest of its life, and for each year.
print("Pf below 1e-3 in all: until the age of", result.computeServiceLife(1e-3))
yearly = otniss.ReliabilityIndex(3.7, period=1)
print("A yearly index of 3.7: until the age of", result.computeServiceLife(yearly, perPeriod=True))
view = View(result.drawLifetime(1e-3))
View.ShowAll()

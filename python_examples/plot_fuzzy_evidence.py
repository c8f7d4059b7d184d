"""
Fuzzy, evidence, second-order and convex inputs
===============================================

An interval says only where a parameter can be. Experts often say more. Each way of saying it has
its own kind of answer, and each answer comes from one simulation.

A bar fails if the stress S passes its strength R. Both are normal, in MPa; the mean of R and the
standard deviation of S are imprecise.
"""

import openturns as ot
from openturns.viewer import View

import otniss

ot.RandomGenerator.SetSeed(0)
inputs = ot.Normal([300.0, 180.0], [25.0, 20.0])
inputs.setDescription(["R", "S"])
margin = ot.SymbolicFunction(["R", "S"], ["R - S"])
event = ot.ThresholdEvent(ot.CompositeRandomVector(margin, ot.RandomVector(inputs)), ot.Less(), 0.0)


def analyse(parameters, constraint=None):
    box = otniss.ImpreciseDistribution(inputs, parameters)
    box.setConstraint(constraint)
    algo = otniss.GlobalImpreciseLineSampling(event, box)
    algo.run()
    return algo.getResult()


# %%
# "The mean strength is about 300, and surely between 285 and 315": a fuzzy number gives a fuzzy Pf.
result = analyse({"R.mu": otniss.FuzzyNumber(285, 300, 315), "S.sigma": (18, 22)})
print("alpha = 0.5:", result.getAlphaCut(0.5))
view = View(result.drawMembership())

# %%
# Three laboratories give three intervals, and we trust them unequally. The evidence that *proves*
# Pf is below a limit is its belief; the evidence that *allows* it is its plausibility.
laboratories = otniss.EvidenceStructure([(285, 300, 0.2), (295, 305, 0.5), (300, 315, 0.3)])
surveys = otniss.EvidenceStructure([(16, 20, 0.6), (19, 24, 0.4)])
result = analyse({"R.mu": laboratories, "S.sigma": surveys})
print("Pf <= 2e-4:", result.getBeliefPlausibility(2e-4))
view = View(result.drawBeliefPlausibility())

# %%
# A Bayesian has a distribution for each parameter, and gets one for Pf.
result = analyse({"R.mu": ot.Normal(300.0, 5.0), "S.sigma": ot.Triangular(16.0, 20.0, 24.0)})
print("90 % credible:", result.getCredibleInterval(0.9))
view = View(result.getEpistemicDistribution().drawCDF(1e-6, 3e-3, 200, True))

# %%
# The corners of a box are often the least believable points. An ellipse leaves them out.
ranges = {"R.mu": (285, 315), "S.sigma": (16, 24)}
distance = ot.SymbolicFunction(["m", "s"], ["((m - 300) / 15)^2 + ((s - 20) / 4)^2"])
print("box:    ", analyse(ranges).getBounds())
print("ellipse:", analyse(ranges, ot.LevelSet(distance, ot.LessOrEqual(), 1.0)).getBounds())
View.ShowAll()

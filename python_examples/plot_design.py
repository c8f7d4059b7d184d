"""
Reliability-based design from one simulation
============================================

A tie has a width and a thickness, each made with some scatter. Their nominal values are ours to
choose, so we put them in the box. Pf is then a function of the design, with a gradient, and an
OpenTURNS optimiser can use it as a constraint without another model call.
"""

import numpy as np
import openturns as ot
from openturns.viewer import View

import otniss

ot.RandomGenerator.SetSeed(0)
inputs = ot.Normal([30.0, 10.0, 300.0, 60e3], [1.5, 0.8, 20.0, 6e3])
inputs.setDescription(["width", "thickness", "strength", "load"])
margin = ot.SymbolicFunction(inputs.getDescription(), ["strength * width * thickness - load"])
event = ot.ThresholdEvent(ot.CompositeRandomVector(margin, ot.RandomVector(inputs)), ot.Less(), 0.0)
box = otniss.ImpreciseDistribution(inputs, {"width.mu": (31, 35), "thickness.mu": (9.8, 11.2)})
algo = otniss.GlobalImpreciseLineSampling(event, box)
algo.setMaximumOuterSampling(4096)
algo.run()
result = algo.getResult()

# %%
# The cheapest tie with Pf at most 1e-4. The constraint is on log Pf, which is nearly linear.
cost = ot.SymbolicFunction(["w", "t"], ["(w * t + 3 * t^2 / 10) / 100"])
problem = ot.OptimizationProblem(cost)
room = ot.SymbolicFunction(["p"], ["log(1e-4 / p)"])
problem.setInequalityConstraint(ot.ComposedFunction(room, result.getFunction()))
problem.setBounds(box.getParameterRange())
solver = ot.NLopt(problem, "LD_SLSQP")
solver.setStartingPoint([34.0, 11.0])
solver.run()
best = solver.getResult().getOptimalPoint()
print("design:", best, " Pf in", result.getConfidenceInterval(best))
print("model calls:", result.getCallsNumber())

# %%
graph = result.drawRatioContour(best)
graph.add(ot.Cloud(np.array([best]), "red", "fcircle", "cheapest safe design"))
graph.setTitle("Pf over its target of 1e-4")
graph.setLegendPosition("topright")
view = View(graph)
View.ShowAll()

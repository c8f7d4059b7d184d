"""
The whole analysis in a few dozen calls
=======================================

One more line lets a Gaussian process learn the failure boundary and answer for the model. The
test is a hard one: four separate failure regions, with kinks between them.
"""

import openturns as ot
from openturns.viewer import View

import otniss
from otniss.usecases import FourBranch

ot.RandomGenerator.SetSeed(0)
case = FourBranch()
algo = otniss.ImpreciseSubsetSimulation(case.event, case.box)
algo.setKriging(otniss.AdaptiveKriging())
algo.run()
result = algo.getResult()
print(result)
print("\nExact bounds:", case.exact["lower"], case.exact["upper"])

# %%
# The calls gather on the boundary, where it carries probability.
view = View(result.drawTraining())

# %%
# The bounds settle before learning stops: the last calls go where a more doubtful model expects
# a surprise.
view = View(result.drawConvergence())

# %%
# The calls do not depend on θ. A study of another box starts from them.
kriging = otniss.AdaptiveKriging()
kriging.setTrainingSample(result.getTrainingInputSample(), result.getTrainingOutputSample())
box = otniss.ImpreciseDistribution(case.distribution, {"x1.sigma": (0.9, 1.1)})
algo = otniss.ImpreciseSubsetSimulation(case.event, box)
algo.setKriging(kriging)
algo.run()
print(algo.getResult().getBounds(), "from", algo.getResult().getCallsNumber(), "further calls")
View.ShowAll()

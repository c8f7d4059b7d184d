"""
The whole analysis in a few dozen calls
=======================================

One more line lets a Gaussian process learn the failure boundary and answer for the model. The test
is a hard one: four separate failure regions, with kinks between them. It has no units: x1 and x2
are normal with means in [-0.2, 0.2], and with u and v their sum and difference over √2, it fails
where abs(u) > 3 + 0.2 v² or abs(v) > 3.5.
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
# The bounds jump whenever a call finds another region, and their bands close as each is learned.
# The wiggle that remains is the noise of the small sample that judges each step, which the bands
# include. The printed bounds come from a far larger one.
view = View(result.drawConvergence())

# %%
# The calls do not depend on θ. A study of another box starts from them.
box = otniss.ImpreciseDistribution(case.distribution, {"x1.sigma": (0.9, 1.1)})
algo = otniss.ImpreciseSubsetSimulation(case.event, box)
algo.setKriging(otniss.AdaptiveKriging())
algo.setPreviousResult(result)
algo.run()
further = algo.getResult().getCallsNumber() - result.getCallsNumber()
print(algo.getResult().getBounds(), "from", further, "further calls")
View.ShowAll()

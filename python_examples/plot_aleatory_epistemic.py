"""
A first lesson: aleatory and epistemic uncertainty
==================================================

A bar fails if its load S exceeds its strength R, both in MPa. Bars differ from one another: that
scatter is *aleatory*, and no measurement removes it. We also do not know the mean strength or the
scatter of the load exactly: that is *epistemic*, and more data would shrink it.
"""

# %%
# Aleatory uncertainty is one CDF. With epistemic uncertainty it becomes a band of them.
import numpy as np
import openturns as ot
from openturns.viewer import View

import otniss

ot.RandomGenerator.SetSeed(0)
inputs = ot.Normal([300.0, 180.0], [25.0, 20.0])
inputs.setDescription(["R", "S"])
box = otniss.ImpreciseDistribution(inputs, {"R.mu": (285.0, 315.0), "S.sigma": (15.0, 25.0)})
view = View(box.drawCDF("R"))

# %%
# The aleatory part gives a failure probability. The epistemic part makes it a function.
margin = ot.SymbolicFunction(["R", "S"], ["R - S"])
event = ot.ThresholdEvent(ot.CompositeRandomVector(margin, ot.RandomVector(inputs)), ot.Less(), 0.0)
algo = otniss.GlobalImpreciseLineSampling(event, box)
algo.run()
result = algo.getResult()
view = View(result.drawRatioContour(box.getCenter()))

# %%
# It is tempting to mix the two: give the parameters a uniform distribution, and report one number.
# That is the average below. The real bar has one true θ, which may well be the bad corner.
print(f"with the best guess:    {result.getFunction()(box.getCenter())[0]:.2e}")
print(f"averaged over the box:  {result.getConstant():.2e}")
print(f"at worst:               {result.getUpperBound().getValue():.2e}")
print(f"at worst, closed form:  {ot.Normal().computeCDF(-105 / np.hypot(25, 25)):.2e}")

# %%
# Only the epistemic part can be bought down. This table says which measurement to pay for.
table = result.getLearningTable()
print(table)
view = View(table.draw())
View.ShowAll()

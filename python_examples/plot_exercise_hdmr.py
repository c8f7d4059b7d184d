"""
Exercise 2: HDMR components and their indices
=============================================

The output is Y = X1 X2, with independent normal inputs. The mean a of X1 lies in [1, 3], and the
mean b of X2 in [0, 2]. So the mean of Y is the function m(a, b) = a b.

1. Take a and b as uniform. Write m by hand as a constant, plus a function of a, plus a function
   of b, plus an interaction, where each function averages to zero. This is the RS-HDMR.
2. Find the variance of each part, and from those the first-order and total Sobol' indices.
3. Check both with otniss, from one sample of Y.
4. Which mean would you pay to know?

The method is that of Wei and co-authors, *Non-intrusive stochastic analysis with parameterized
imprecise probability models: I*. Try it before you read on.
"""

# %%
# Solution to 1 and 2
# -------------------
# Expand about the averages, 2 and 1:
#
# .. math:: a b = 2 + (a - 2) + 2 (b - 1) + (a - 2)(b - 1).
#
# Each parameter has a variance of 1/3. So the three varying parts have the variances 1/3, 4/3 and
# 1/9, which add up to 16/9. The first-order indices are 3/16 and 12/16, and the interaction has
# 1/16. The total indices are 4/16 and 13/16.
#
# Solution to 3
# -------------
import openturns as ot
from openturns.viewer import View

import otniss

ot.RandomGenerator.SetSeed(0)
inputs = ot.Normal([2.0, 1.0], [1.0, 1.0])
inputs.setDescription(["X1", "X2"])
box = otniss.ImpreciseDistribution(inputs, {"X1.mu": (1, 3), "X2.mu": (0, 2)})
algo = otniss.ImpreciseMomentSimulation(ot.SymbolicFunction(["X1", "X2"], ["X1 * X2"]), box)
algo.run()
mean = algo.getResult().getMean()
print(f"constant: {mean.getConstant():.3f}, exactly 2")
print(f"component of b at b = 2: {mean.getComponent('X2.mu')([2.0])[0]:.3f}, exactly 2")
print(mean.getIndicesTable())

# %%
# The components are straight lines, of slopes 1 and 2. The interaction is a saddle.
View(mean.drawComponents())
View(mean.drawInteraction())

# %%
# Solution to 4
# -------------
# Knowing b would remove three quarters of the variance of m on average, and knowing a under a
# fifth. The learning table agrees. It speaks of the bounds, so it needs no distribution for a and
# b.
print(mean.getLearningTable())
View.ShowAll()

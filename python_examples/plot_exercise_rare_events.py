"""
Exercise 3: subset simulation against lines
===========================================

Two standard normal inputs have means in [-0.2, 0.2]. Take two margins: a nearly flat one,
4 - x1 - 0.05 x2², and a ring, 4.5 - √(x1² + x2²).

1. How many Monte Carlo points would a Pf of 1e-5 need, for a standard error of 5 %?
2. Run subset simulation on the flat margin. How many levels does it need, and why?
3. Run line sampling on it. Compare the two by the calls that an error of 1 % would take.
4. Predict which one suits the ring, and try it.

The methods are those of Wei and co-authors, *Non-intrusive stochastic analysis with parameterized
imprecise probability models: II*, and of Song and co-authors, *Adaptive reliability analysis for
rare events evaluation with global imprecise line sampling*. Try it before you read on.
"""

# %%
# Solution to 1
# -------------
# The relative variance of N points is about 1 / (N Pf). So N = 1 / (1e-5 × 0.05²), or 40 million.
#
# Solution to 2
# -------------
# Each level keeps the worst tenth of its points, and grows Markov chains from them. So each power
# of ten in Pf takes one level.
import openturns as ot
from openturns.viewer import View

import otniss

ot.RandomGenerator.SetSeed(0)
inputs = ot.Normal(2)
inputs.setDescription(["x1", "x2"])
box = otniss.ImpreciseDistribution(inputs, {"x1.mu": (-0.2, 0.2), "x2.mu": (-0.2, 0.2)})


def solve(algorithm, formula):
    model = ot.SymbolicFunction(["x1", "x2"], [formula])
    margin = ot.CompositeRandomVector(model, ot.RandomVector(inputs))
    algo = algorithm(ot.ThresholdEvent(margin, ot.Less(), 0.0), box)
    algo.run()
    result = algo.getResult()
    bound, calls = result.getUpperBound(), result.getCallsNumber()
    error = bound.getStandardDeviation() / bound.getValue()
    print(f"upper bound {bound:.3g}, to {error:.1%}, from {calls:,} calls")
    print(f"at this rate, an error of 1 % takes {calls * (error / 0.01) ** 2:,.0f} calls")
    return result


flat = "4 - x1 - 0.05 * x2^2"
result = solve(otniss.ImpreciseSubsetSimulation, flat)
print(result.getStepsNumber(), "levels")
View(result.drawLevels())

# %%
# Solution to 3
# -------------
# Each line finds where it crosses the boundary, in about three calls, and the probability beyond
# that is known exactly. On a flat boundary all the lines nearly agree, so the error is tiny.
View(solve(otniss.GlobalImpreciseLineSampling, flat).drawLines())

# %%
# Solution to 4
# -------------
# A ring has no single important direction. Line sampling must share its lines among several, so the
# same error takes many more calls than on the flat margin. Subset simulation needs no direction,
# and loses far less. With two inputs a few directions still cover the ring; with twenty they could
# not.
ring = "4.5 - sqrt(x1^2 + x2^2)"
solve(otniss.ImpreciseSubsetSimulation, ring)
View(solve(otniss.GlobalImpreciseLineSampling, ring).drawLines())
View.ShowAll()

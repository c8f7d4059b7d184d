"""
What each assumption buys
=========================

Twenty yearly peak loads S, in MN, act on a member whose strength R is known to be normal, with a
mean of 11 MN and a standard deviation of 0.8 MN. The member fails where R - S < 0. The same twenty
numbers are read in four ways, each of which assumes less than the one before.
"""

# %%
import openturns as ot
from openturns.viewer import View

import otniss

ot.RandomGenerator.SetSeed(0)
loads, strength = ot.Gumbel(0.6, 4.5).getSample(20), ot.Normal(11.0, 0.8)
inputs = ot.Normal(2)
inputs.setDescription(["R", "S"])
margin = ot.SymbolicFunction(["R", "S"], ["R - S"])
event = ot.ThresholdEvent(ot.CompositeRandomVector(margin, ot.RandomVector(inputs)), ot.Less(), 0.0)


def from_loads(knowledge):
    return otniss.ImpreciseDistribution.FromSample({"S": loads}, {"R": strength, "S": knowledge})


def analyse(box):
    algo = otniss.GlobalImpreciseLineSampling(event, box)
    algo.run()
    return algo.getResult()


# %%
# A **fitted distribution** takes the family and its parameters as known. A **parametric box** keeps
# the family, and admits that twenty points do not fix its parameters. **Rival families** admit that
# they do not tell the family either.
fitted = from_loads(ot.GumbelFactory().build(loads))
parametric = from_loads(ot.GumbelFactory())
rivals = from_loads([ot.GumbelFactory(), ot.LogNormalFactory(), ot.WeibullMinFactory()])
print(analyse(rivals))
view = View(rivals.drawCDF("S"))

# %%
# A **free probability box** assumes no family, only that the load stays between 0 and 10 MN.
band = otniss.ProbabilityBox.FromSample(loads, (0.0, 10.0))
free = otniss.ImpreciseDistribution(fitted.getDistribution([]), {"S": band})
view = View(free.drawCDF("S"))

# %%
# The fitted distribution gives one number and no warning of how far off it is. Admitting the
# parameters opens several decades. The rivals mostly lower the lower bound, as the Gumbel
# distribution was already about the heaviest. The free box owes its upper bound to the stated limit
# of 10 MN, not to the data: it lets 29 % of all years lie there, and none beyond. A family is what
# speaks for the tail.
for name, box in {
    "fitted": fitted,
    "parametric": parametric,
    "rivals": rivals,
    "free": free,
}.items():
    bounds = analyse(box).getBounds()
    print(f"{name:12} Pf from {bounds.getLowerBound()[0]:.1e} to {bounds.getUpperBound()[0]:.1e}")
View.ShowAll()

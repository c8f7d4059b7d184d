"""
A proof load on a bridge
========================

The resistance R of an old bridge is poorly known, and the bridge misses its target of β = 3.8
under the peak traffic load S of 50 years. Which proof load L would prove the target, if the bridge
carries it? All are bending moments in MNm. The load cell has an error e of 2 %.
"""

# %%
import textwrap

import openturns as ot
from openturns.viewer import View

import otniss

ot.RandomGenerator.SetSeed(0)
laws = {
    "R": ot.LogNormal(2.0, 0.15),
    "S": ot.Gumbel(0.4, 3.0),
    "L": ot.Dirac(5.0),
    "e": ot.Normal(0, 0.02),
}
inputs = ot.JointDistribution(list(laws.values()))
inputs.setDescription(list(laws))
box = otniss.ImpreciseDistribution(inputs, {"R.muLog": (1.95, 2.05), "L": (4.0, 7.0)})


def event(name, formula, operator):
    function = ot.SymbolicFunction(list(laws), [formula])
    function.setOutputDescription([name])
    return ot.ThresholdEvent(
        ot.CompositeRandomVector(function, ot.RandomVector(inputs)), operator, 0.0
    )


# %%
# Every result is now one of failure, given that the bridge has carried the proof load.
algo = otniss.ImpreciseSubsetSimulation(event("margin", "R - S", ot.Less()), box)
algo.setCondition(event("test margin", "R - L * (1 + e)", ot.Greater()))
algo.run()
target = otniss.ReliabilityIndex(3.8, period=50)
view = View(algo.getResult().drawBounds("L", target))

# %%
# The lightest proof load that is enough, and the result for that load alone. Its summary also gives
# the probability that the bridge survives the test.
design = algo.computeDesign("L", target)
print(f"The proof load must be {design.getParameterValue('L'):.2f} MNm.\n")
result = algo.getResult().getResultWithin(design)
print(result)
print(textwrap.fill(result.getVerdict(target), 90))
View.ShowAll()

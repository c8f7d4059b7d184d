"""
The papers: moments by Monte Carlo
==================================

Table 1 of Wei et al., *Non-intrusive stochastic analysis with parameterized imprecise probability
models: I. performance estimation*, beside otniss and the exact values. Every row takes 5,000 calls.

The output is 1 - (x1 - 1)²/9 - (x2 - 1)³/16, without units. The inputs are normal, with means in
[-0.2, 0.2] and standard deviations in [0.8, 1.2]. The tables hold first-order indices; the
:doc:`/glossary` spells out the methods' names.
"""

import openturns as ot
from openturns.viewer import View

import otniss
from otniss.usecases import ToyCase

ot.RandomGenerator.SetSeed(0)
case = ToyCase(1)
published = {
    ("cut_", "mean"): [0.1347, 0.3634, 0.1366, 0.3406],
    ("cut_", "second_moment"): [0.0285, 0.2663, 0.0167, 0.6615],
    ("", "mean"): [0.1140, 0.3712, 0.1533, 0.3517],
    ("", "second_moment"): [0.0255, 0.2885, 0.0091, 0.6396],
}


def compare(algo, prefix):
    algo.setMaximumOuterSampling(5000)
    algo.run()
    result = algo.getResult()
    for key, moment in (("mean", result.getMean()), ("second_moment", result.getRawMoment(2))):
        print(f"{key:15}", *(f"{name:>9}" for name in case.box.getParameterDescription()))
        rows = {
            "paper": published[prefix, key],
            "otniss": moment.getFirstOrderIndices(),
            "exact": case.exact[key][f"{prefix}first"],
        }
        for label, indices in rows.items():
            print(f"  {label:13}", *(f"{index:9.4f}" for index in indices))
    return result


# %%
# An expansion point gives LEMCS with the cut-HDMR.
algo = otniss.ImpreciseMomentSimulation(case.model, case.box)
algo.setExpansionPoint([0, 0, 1, 1])
result = compare(algo, "cut_")

# %%
# Joint sampling gives GEMCS with the RS-HDMR, here on the paper's Latin hypercube.
algo = otniss.ImpreciseMomentSimulation(case.model, case.box)
algo.setSampling("joint")
algo.setExperiment(ot.LHSExperiment())
result = compare(algo, "")

# %%
# The default, predictive sampling, estimates the same RS-HDMR far more closely.
result = compare(otniss.ImpreciseMomentSimulation(case.model, case.box), "")
view = View(
    result.getMean().drawComponents(), figure_kw={"figsize": (8, 6), "layout": "constrained"}
)

# %%
# The same calls give the probability box of the output, and bounds on any quantile.
print("5 % quantile:", result.getQuantileBounds(0.05))
view = View(result.drawCDF())
View.ShowAll()

"""
The papers: rare events by subset simulation
============================================

Tables 3 and 5 of Wei et al., *Non-intrusive stochastic analysis with parameterized imprecise
probability models: II. reliability and rare events analysis*, beside otniss and the exact values.
The local rows of the toy case are also the ESS and AK-ESS of Wei et al., *Rare failure event
analysis of structures under mixed uncertainties*. The :doc:`/glossary` spells out those names.

The toy case fails where 1 - (x1 - 1)²/25 - (x2 - 1)³/36 < 0; its normal inputs have no units, means
in [-0.2, 0.2] and standard deviations in [0.8, 1.2]. The truss fails if its tip sinks by over 4 mm;
its side q, modulus E and three loads have coefficients of variation in [0.04, 0.05]. Under each row
of otniss stand the half-widths of its 95 % intervals.

.. plot:: sketches.py ten_bar
"""

import openturns as ot
from openturns.viewer import View

import otniss
from otniss.usecases import TenBar, ToyCase

ot.RandomGenerator.SetSeed(0)


def show(label, calls, constant, indices):
    print(f"{label:22}{calls:>7}{constant:11.3e}", *(f"{index:7.3f}" for index in indices))


def compare(case, size, published):
    print(f"{'':22}{'calls':>7}{'constant':>11}   first-order indices")
    for method, row in published.items():
        local = "LESS" in method
        algo = otniss.ImpreciseSubsetSimulation(case.event, case.box)
        if local:
            algo.setExpansionPoint(case.box.getCenter())
        else:
            algo.setSampling("joint")
        if method.startswith("AK"):
            algo.setKriging(otniss.AdaptiveKriging())
        algo.setMaximumOuterSampling(100_000 if method.startswith("AK") else size)
        algo.run()
        result, prefix = algo.getResult(), "cut_" if local else ""
        show(f"{method}, paper", *row)
        show(
            "  otniss", result.getCallsNumber(), result.getConstant(), result.getFirstOrderIndices()
        )
        intervals = result.getConstantConfidenceInterval(), result.getFirstOrderIndicesInterval()
        halves = [(own.getUpperBound() - own.getLowerBound()) / 2 for own in intervals]
        show("    +/-", "", halves[0][0], halves[1])
        show("  exact", "", case.exact[f"{prefix}constant"], case.exact[f"{prefix}first"])


# %%
# These methods are good for components near their sample, and poor in the corners of the box.
# otniss warns of that; here only the components are wanted.
import warnings

with warnings.catch_warnings():
    warnings.simplefilter("ignore", otniss.TrustWarning)
    print("Toy case 2")
    compare(
        ToyCase(2),
        10_000,
        {
            "LESS": (50_000, 3.928e-5, [0.0136, 0.0059, 0.6122, 0.2403]),
            "AK-LESS": (33, 4.029e-5, [0.0133, 0.0056, 0.6339, 0.2210]),
            "GESS": (40_000, 1.203e-4, [0.0669, 0.0380, 0.4554, 0.2568]),
            "AK-GESS": (42, 1.319e-4, [0.0852, 0.0672, 0.4155, 0.2828]),
        },
    )
    print("\nTen-bar truss")
    compare(
        TenBar(),
        5000,
        {
            "LESS": (30_000, 7.956e-6, [0.2066, 0.6143, 0.0922, 0.0007, 0.0]),
            "GESS": (25_000, 1.338e-5, [0.2092, 0.6041, 0.1067, 0.0007, 0.0001]),
        },
    )

# %%
# Predictive sampling makes the bounds good too, at the same cost.
case = ToyCase(2)
algo = otniss.ImpreciseSubsetSimulation(case.event, case.box)
algo.run()
result = algo.getResult()
for side, bound in (("lower", result.getLowerBound()), ("upper", result.getUpperBound())):
    print(f"{side}: {bound}; exactly {case.exact[side]:.4g}")
view = View(result.drawInteraction(["x1.mu", "x1.sigma"]))
View.ShowAll()

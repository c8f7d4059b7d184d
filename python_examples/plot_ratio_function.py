"""
The ratio function: what would cut Pf by 80 %?
==============================================

The example of Wei, *Parametric reliability sensitivity analysis using failure probability ratio
function*. Three normal inputs without units fail where 4 - x1 - x2 - x1 x3 < 0. Each has a variance
of 1, which tighter tolerances could bring down to 0.1.
Here the box is not ignorance, but the designs that we could choose.
"""

import openturns as ot
from openturns.viewer import View

import otniss
from otniss.usecases import RatioExample

ot.RandomGenerator.SetSeed(0)
case, today = RatioExample(), [1.0, 1.0, 1.0]
algo = otniss.GlobalImpreciseLineSampling(case.event, case.box)
algo.setMaximumOuterSampling(1024)
algo.run()
result = algo.getResult()
view = View(result.drawRatio(today), figure_kw={"figsize": (9, 3.5), "layout": "constrained"})

# %%
# The ratios beside their exact values:
print("variance    ", *(f"{v:7.2f}" for v in case.exact["variances"]))
for names, exact in case.exact["ratios"].items():
    ratio = result.getRatioFunction(today, names.split(","))
    values = [ratio([v] * ratio.getInputDimension())[0] for v in case.exact["variances"]]
    print(f"{names:12}", *(f"{value:7.3f}" for value in values))
    print("  exact     ", *(f"{value:7.3f}" for value in exact))

# %%
# How far must they move? The second input alone cannot do it.
for names in (["v1"], ["v1", "v3"], ["v2"]):
    try:
        print(names, result.computeRequiredChange(today, names, 0.2))
    except ValueError as refusal:
        print(names, refusal)

# %%
# The local sensitivities give the slopes at today's design, and the contours the whole trade.
print(result.getLocalSensitivity(today))
view = View(result.drawRatioContour(today, ["v1", "v3"]))
view = View(result.drawRatio(today, ["v1", "v3"], together=True))
View.ShowAll()

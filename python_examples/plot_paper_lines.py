"""
The papers: line sampling
=========================

Tables 1, 2 and 4 of Song et al., *Adaptive reliability analysis for rare events evaluation with
global imprecise line sampling*, beside otniss and the exact values.

The *parabola* fails where 3.5 - x1 + 0.2 x2² < 0, and the *parallel system* where two such margins
are both negative; neither has units. The *rivet* fails if the stress of squeezing it passes its
strength. :doc:`/usecases` has each. GILS is the paper's line sampling, and AGPR its Kriging. Under
each row of otniss stand its standard errors.

The paper takes its bounds from the truncated HDMR, which can go negative. otniss takes them from
the whole reweighted function, and finds the parabola's lower bound of 5e-12.
"""

import openturns as ot
from openturns.viewer import View

import otniss
from otniss.usecases import Parabola, ParallelSystem, Rivet, ToyCase

ot.RandomGenerator.SetSeed(0)
problems = [
    (Parabola(), 200, (600, 5.19e-5, -3.11e-6, 9.24e-4), (17, 4.34e-5, 3.17e-6, 9.37e-4)),
    (ParallelSystem(), 512, (7954, 3.82e-4, 1.59e-5, 2.57e-3), (51, 3.94e-4, 1.70e-5, 2.54e-3)),
    (Rivet(), 400, (1218, 5.08e-4, 9.92e-5, 1.35e-3), (63, 4.92e-4, 9.58e-5, 1.32e-3)),
]


def show(label, calls, *probabilities):
    print(f"  {label:20}{calls:>6}", *(f"{p:11.3e}" for p in probabilities))


def show_run(label, algo):
    algo.run()
    result = algo.getResult()
    bounds = result.getLowerBound(), result.getUpperBound()
    show(label, result.getCallsNumber(), result.getConstant(), *map(float, bounds))
    errors = [own.getStandardDeviation() for own in (result, *bounds)]
    print(f"  {'  +/-':26}", *(f"{error:11.1e}" for error in errors))


for case, lines, gils, agpr in problems:
    print(f"{type(case).__name__:22}{'calls':>6}{'constant':>12}{'lower':>12}{'upper':>12}")
    show("GILS, paper", *gils)
    algo = otniss.GlobalImpreciseLineSampling(case.event, case.box)
    algo.setMaximumOuterSampling(lines)
    show_run("otniss", algo)
    show("GILS-AGPR, paper", *agpr)
    algo = otniss.GlobalImpreciseLineSampling(case.event, case.box)
    algo.setKriging(otniss.AdaptiveKriging())
    show_run("otniss, Kriging", algo)
    show("exact", "", *(case.exact[key] for key in ("constant", "lower", "upper")))

# %%
# One direction is not always enough. The second toy case fails on several sides, and otniss gives
# each side that matters its own lines.
case = ToyCase(2)
algo = otniss.GlobalImpreciseLineSampling(case.event, case.box)
algo.run()
print(algo.getResult().getImportantDirections())
view = View(algo.getResult().drawLines())
View.ShowAll()

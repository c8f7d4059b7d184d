"""
Seepage under a dam
===================

Water seeps under a dam, which fails if the discharge passes 26.3 litres an hour for each metre of
its length. A finite-element model computes that from the height of the water, and from the
horizontal and vertical permeabilities of two layers, in m/s. Those are lognormal, with means that
are known to within 10 %.

.. plot:: sketches.py dam

The distributions are those of Song et al., *Adaptive reliability analysis for rare events
evaluation with global imprecise line sampling*, which took 118 calls; the geometry is our own. This
example needs the extra ``fem``.
"""

import openturns as ot
from openturns.viewer import View

import otniss
from otniss.usecases import Dam

ot.RandomGenerator.SetSeed(0)
dam = Dam()
print(dam.box)
algo = otniss.ImpreciseSubsetSimulation(dam.event, dam.box)
algo.setKriging(otniss.AdaptiveKriging())
algo.run()
result = algo.getResult()
print(result)

# %%
# The indices say which layer to drill, and in which direction to test it.
view = View(result.drawIndices())
view = View(result.drawConvergence())
View.ShowAll()

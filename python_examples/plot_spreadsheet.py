"""
From a spreadsheet to a report
==============================

Twelve beams were broken, and the peak load was recorded for 25 years, both in kN. The beam fails
where the load passes its strength. Is the yearly probability of that below 1e-4?

:download:`essais.csv <../../python_examples/essais.csv>` holds these made-up data as a French Excel
saves them: a title, accents, semicolons, decimal commas, and columns of different lengths.
"""

# %%
import sys
from pathlib import Path

import openturns as ot
from openturns.viewer import View

import otniss

ot.RandomGenerator.SetSeed(0)
families = {"Résistance": ot.LogNormalFactory(), "Charge": ot.GumbelFactory()}
box = otniss.ImpreciseDistribution.FromSample(Path(sys.argv[0]).with_name("essais.csv"), families)
inputs = ot.RandomVector(box.getDistribution(box.getCenter()))
margin = ot.CompositeRandomVector(ot.SymbolicFunction(["R", "S"], ["R - S"]), inputs)
algo = otniss.GlobalImpreciseLineSampling(ot.ThresholdEvent(margin, ot.Less(), 0.0), box)
algo.run()
result = algo.getResult()
result.exportReport("rapport.html", target=1e-4)
print(result.getBoundsTable())
print("Met:", result.meetsTarget(1e-4), "by the limit", result.getConfidenceLimit())

# %%
# The upper bound misses the target, as it has every parameter at its worst at once. The 95 %
# confidence limit meets it, so these data are enough. The scale ``Charge.beta`` matters most.
view = View(result.drawBounds(target=1e-4))
View.ShowAll()

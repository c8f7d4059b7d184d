"""Draws overview.png, the figure of the README."""

from pathlib import Path

import matplotlib.pyplot as plt
import openturns as ot
from openturns.viewer import View

import otniss
from otniss.usecases import ToyCase

ot.RandomGenerator.SetSeed(0)
case = ToyCase(2)
algo = otniss.ImpreciseSubsetSimulation(case.event, case.box)
algo.setKriging(otniss.AdaptiveKriging())
algo.run()
result = algo.getResult()
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for graph, panel in zip((result.drawTraining(), result.drawIndices()), axes):
    View(graph, figure=figure, axes=[panel])
    panel.set_title(graph.getTitle())
low, high = result.getLowerBound().getValue(), result.getUpperBound().getValue()
figure.suptitle(f"Pf lies in [{low:.1e}, {high:.1e}], from {result.getCallsNumber()} model calls")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)

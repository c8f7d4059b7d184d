"""
Exercise 1: one sample for every θ
==================================

A resistance R is normal, with a standard deviation of 1 and a mean μ in [7, 8]. A load S is normal,
with a mean of 4 and a standard deviation σ in [0.8, 1.2]. Failure is R < S.

1. Draw one sample at the centre, μ = 7.5 and σ = 1, and estimate Pf.
2. Estimate Pf at μ = 7 and σ = 1.2 from the *same* failed points, by giving them new weights.
3. Move θ with the sliders. Where does the estimate become unreliable, and why?
4. Find the bounds with otniss.

This is the local extended Monte Carlo simulation of Wei and co-authors, *Non-intrusive stochastic
analysis with parameterized imprecise probability models: I*. Try it before you read on.
"""

# %%
# Solution to 1
# -------------
import sys

import matplotlib.pyplot as plt
import numpy as np
import openturns as ot
from matplotlib.widgets import Slider

import otniss


def distribution(mu, sigma):
    inputs = ot.Normal([mu, 4.0], [1.0, sigma])
    inputs.setDescription(["R", "S"])
    return inputs


def exact(mu, sigma):
    return ot.Normal().computeCDF((4 - mu) / np.hypot(1, sigma))


ot.RandomGenerator.SetSeed(0)
centre, size = distribution(7.5, 1.0), 50_000
sample = np.array(centre.getSample(size))
failed = sample[sample[:, 0] < sample[:, 1]]
print(f"{len(failed)} points fail: Pf = {len(failed) / size:.2e}, exactly {exact(7.5, 1):.2e}")


# %%
# Solution to 2
# -------------
# Whether a point fails does not depend on θ. Only its density does, so its weight is the ratio of
# the new density to the one that it was drawn from. The model is not called again.
def weights(mu, sigma):
    return np.ravel(distribution(mu, sigma).computePDF(failed)) / np.ravel(
        centre.computePDF(failed)
    )


print(f"Pf = {weights(7, 1.2).sum() / size:.2e}, exactly {exact(7, 1.2):.2e}")


# %%
# Solution to 3
# -------------
# A dot's area is its weight. Far from the centre, a few dots carry most of the weight, so the
# effective number of points falls and the estimate gets noisy. The sliders go beyond the box to
# show it. They move in a notebook (with ``ipywidgets``), or when you run this file as a script.
def draw(axes, mu, sigma):
    w = weights(mu, sigma)
    axes.clear()
    axes.scatter(*failed.T, s=20 * w / w.mean(), alpha=0.4)
    axes.set(xlabel="R", ylabel="S", xlim=(2, 9), ylim=(3, 9))
    effective = w.sum() ** 2 / (w @ w)
    axes.set_title(
        f"Pf = {w.sum() / size:.1e} (exactly {exact(mu, sigma):.1e}), {effective:.0f} effective "
        "points"
    )


ranges = {"mu": (6.0, 9.0, 0.05), "sigma": (0.6, 2.0, 0.05)}
if "ipykernel" in sys.modules:
    from ipywidgets import interact

    @interact(**ranges)
    def show(mu=7.0, sigma=1.2):
        draw(plt.subplots()[1], mu, sigma)
        plt.show()

else:
    figure, (axes, *bars) = plt.subplots(3, height_ratios=[16, 1, 1], layout="constrained")
    sliders = [
        Slider(bar, name, *ranges[name][:2], valinit=start)
        for bar, name, start in zip(bars, ranges, (7.0, 1.2))
    ]
    for slider in sliders:
        slider.on_changed(lambda _: draw(axes, *(each.val for each in sliders)))
    draw(axes, 7.0, 1.2)
    plt.show()

# %%
# Solution to 4
# -------------
# otniss draws from the average distribution over the box, so that no weight gets large, and then
# searches the reweighted estimate for its extremes.
box = otniss.ImpreciseDistribution(centre, {"R.mu": (7, 8), "S.sigma": (0.8, 1.2)})
margin = ot.CompositeRandomVector(
    ot.SymbolicFunction(["R", "S"], ["R - S"]), ot.RandomVector(centre)
)
algo = otniss.ImpreciseMonteCarlo(ot.ThresholdEvent(margin, ot.Less(), 0.0), box)
algo.setMaximumOuterSampling(size)
algo.run()
print(algo.getResult().getBounds(), f"exactly [{exact(8, 0.8):.3g}, {exact(7, 1.2):.3g}]")

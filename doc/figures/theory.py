"""The figures of the theory pages. Most use a strength R against a load S."""

import matplotlib.pyplot as plt
import numpy as np
import openturns as ot
from openturns.viewer import View
from scipy.stats import norm

import otniss
from otniss.usecases import Parabola, ToyCase

BLUE, RED, GREY = "#0072B2", "#D55E00", "#777777"
RANGES = {"R.mu": (9.5, 10.5), "S.sigma": (0.8, 1.2)}


def _panels(count):
    return plt.subplots(
        1, count, figsize=(4.6 * count + 1.4 * (count == 1), 3.6), layout="constrained"
    )[1]


def _show(graph, axes):
    View(graph, axes=[axes], legend_kw={"fontsize": 8, "shadow": False})
    axes.figure.suptitle("")


def _run(kind, event, box, size=None, kriging=None):
    ot.RandomGenerator.SetSeed(0)
    algo = kind(event, box)
    algo.setMaximumOuterSampling(size or algo.getMaximumOuterSampling())
    algo.setKriging(kriging)
    algo.run()
    return algo.getResult()


def _problem(parameters, formula="R - S"):
    inputs = ot.Normal([10.0, 5.0], [1.0, 1.0])
    inputs.setDescription(["R", "S"])
    margin = ot.CompositeRandomVector(
        ot.SymbolicFunction(["R", "S"], [formula]), ot.RandomVector(inputs)
    )
    return ot.ThresholdEvent(margin, ot.Less(), 0.0), otniss.ImpreciseDistribution(
        inputs, parameters
    )


def uncertainty():
    x, (left, right) = np.linspace(0.5, 9.5, 200), _panels(2)
    laws = [norm(mean, sigma) for mean in (4.5, 5, 5.5) for sigma in (0.8, 1.2)]
    table = np.array([law.cdf(x) for law in laws])
    right.fill_between(x, table.min(axis=0), table.max(axis=0), color="#C6DDEC")
    for law in laws:
        left.plot(x, law.pdf(x), color=BLUE, lw=1)
        right.plot(x, law.cdf(x), color=BLUE, lw=1)
    left.set(xlabel="S", ylabel="density", title="Six values of θ")
    right.set(xlabel="S", ylabel="CDF", title="Their probability box")


def reweighting():
    rng, means = np.random.default_rng(0), np.linspace(4.5, 5.5, 5)
    x = rng.normal(rng.choice(means, 150), 1)
    drawn, heights = norm.pdf(x[:, None], means).mean(axis=1), rng.uniform(0.46, 0.6, len(x))
    for axes, mean in zip(_panels(2), means[[0, -1]]):
        grid = np.linspace(1, 9, 200)
        axes.plot(grid, norm.pdf(grid[:, None], means).mean(axis=1), "--", color=GREY, label="h")
        axes.plot(grid, norm.pdf(grid, mean), color=BLUE, label="f(x | θ)")
        axes.scatter(x, heights, 18 * norm.pdf(x, mean) / drawn, np.where(x > 6.5, RED, BLUE))
        axes.axvline(6.5, color=RED, lw=1)
        axes.set(xlabel="x", ylabel="density", title=f"The same points, weighted for θ = {mean}")
        axes.legend(loc="center left")


def subset():
    result, axes = _run(otniss.ImpreciseSubsetSimulation, *_problem(RANGES), 4000), _panels(1)
    for step, threshold in enumerate(result.getThresholdPerStep()):
        x = np.array(result.getInputSample(step))[::8]
        label = f"level {step + 1}, ends at g = {threshold:.1f}"
        color = axes.plot(*x.T, ".", ms=3, label=label)[0].get_color()
        axes.axline((8 + threshold, 8), slope=1, color=color, lw=1)
    axes.set(xlabel="R", ylabel="S", xlim=(4, 19), ylim=(1, 11))
    axes.legend(loc="lower right", markerscale=3)


def lines():
    case = Parabola()
    _show(
        _run(otniss.GlobalImpreciseLineSampling, case.event, case.box, 64).drawLines(), _panels(1)
    )


def modes():
    angles, betas, units = np.radians([20, 130, 255]), np.array([3.5, 3.6, 3.8]), [1, 50, 2000]
    normals, batches = np.column_stack([np.cos(angles), np.sin(angles)]), []

    def margin(u):
        return (units * (betas - np.asarray(u) @ normals.T)).min(axis=-1, keepdims=True)

    def model(u):
        batches.append(np.array(u))
        return margin(u)

    inputs = ot.Normal(2)
    output = ot.CompositeRandomVector(
        ot.PythonFunction(2, 1, func_sample=model), ot.RandomVector(inputs)
    )
    event, box = ot.ThresholdEvent(output, ot.Less(), 0.0), otniss.ImpreciseDistribution(inputs, {})
    result, axes = _run(otniss.ImpreciseImportanceSampling, event, box), _panels(1)
    search = np.vstack(batches)[: result.getCallsNumber() - 2000]
    grid, failed = np.linspace(-5.5, 5.5, 400), margin(search)[:, 0] <= 0
    fails = margin(np.stack(np.meshgrid(grid, grid), axis=-1))[..., 0] <= 0
    axes.contourf(grid, grid, fails, [0.5, 1], colors=RED, alpha=0.15)
    axes.plot(*search[~failed].T, ".", color=BLUE, label="a safe call")
    axes.plot(*search[failed].T, "x", color=RED, label="a failed call")
    axes.plot(
        *np.array(result.getDesignPoints()).T, "ko", mfc="none", ms=10, label="a design point"
    )
    axes.set(xlabel="$u_1$", ylabel="$u_2$", aspect="equal")
    axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))


def hdmr():
    result = _run(otniss.GlobalImpreciseLineSampling, *_problem(RANGES))
    components = result.drawComponents()
    graphs = components.getGraph(0, 0), components.getGraph(0, 1), result.drawIndices()
    for graph, axes in zip(
        graphs,
        plt.subplots(1, 3, figsize=(11, 3.4), width_ratios=(2, 2, 3.5), layout="constrained")[1],
    ):
        _show(graph, axes)


def surrogate():
    case = ToyCase(2)
    result = _run(
        otniss.GlobalImpreciseLineSampling, case.event, case.box, None, otniss.AdaptiveKriging()
    )
    for graph, axes in zip((result.drawTraining(), result.drawConvergence()), _panels(2)):
        _show(graph, axes)


def stations():
    problem = _problem({"R": (8.0, 10.0), "S.sigma": (0.9, 1.1)}, "R - S - exp(-8 * (R - 9.2)^2)")
    result, axes = _run(otniss.GlobalImpreciseLineSampling, *problem), _panels(1)
    _show(result.drawBounds("R").getGraph(0, 0), axes)
    constants = np.linspace(8, 10, 21)
    exact = norm.sf((constants - 5 - np.exp(-8 * (constants - 9.2) ** 2)) / 1.1)
    axes.plot(constants, exact, "k.", zorder=99)

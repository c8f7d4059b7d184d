"""Speed as ratios of times, taken in turn in one run."""

import itertools
from functools import partial

import numpy as np
import openturns as ot

import otniss
from otniss import _compat, usecases
from otniss.kriging.gaussian_process import GivenKernel, Process
from tests import constants, costly
from tests.oracles import event_of
from tests.support import LINES, MONTE_CARLO, SUBSET, run, solve

from ._tools import NAMES, row, timed


def ratio(first, second, repeats):
    return np.median([timed(first)[0] / timed(second)[0] for _ in range(repeats)])


def plain_subset(event, size=10_000):
    algo = ot.SubsetSampling(event)
    algo.setConditionalProbability(0.1)
    algo.setMaximumOuterSampling(size // 1000)
    algo.setBlockSize(1000)
    algo.run()
    return algo.getResult().getProbabilityEstimate(), algo.getStepsNumber() * size


def subset_rows():
    case = usecases.ToyCase(2)

    def ours():
        return solve(SUBSET, case, 10, BlockSize=1000)

    for name, action in (
        ("run()", ours),
        ("run(), bounds and indices", lambda: ours().getIndicesSample()),
    ):
        row(
            f"Toy case 2: {name}, over ot.SubsetSampling",
            f"{ratio(action, lambda: plain_subset(case.event), 31):.1f}",
        )


def answer_rows():
    """The summary, the bounds' figure and the learning table; a run counts as a second at least."""
    cases = {"Ten-bar truss": usecases.TenBar(), "Bending, with 2 constants": constants.bending()}
    for (name, case), algorithm in itertools.product(cases.items(), (SUBSET, LINES)):
        ratios = []
        for _ in range(3):
            seconds, result = timed(partial(solve, algorithm, case))
            queries = result.__str__, result.drawBounds, result.getLearningTable
            ratios.append(sum(timed(query)[0] for query in queries) / max(seconds, 1))
        row(f"{name}, {NAMES[algorithm]}: three answers, over the run", f"{np.median(ratios):.1f}")


def kriging_row():
    case = usecases.ToyCase(2)
    x, points = case.distribution.getSample(40), case.distribution.getSample(100_000)
    basis = ot.ConstantBasisFactory(2).build()
    regression = _compat.process_regression(
        x, case.model(x), ot.MaternModel([2.0, 2.0], 2.5), basis
    )
    covariance = regression.getCovarianceModel()
    kernel = GivenKernel(covariance, None)
    process = Process(np.array(x), np.ravel(case.model(x)), kernel, covariance.getAmplitude()[0])

    def theirs():
        return np.ravel(_compat.process_marginal_variance(regression, points))

    def ours():
        return process.predict(np.array(points))[1] ** 2

    gap = abs(theirs() - ours()).max() / theirs().max()
    row(
        f"Kriging variance at 1e5 points: OpenTURNS over otniss (equal to {gap:.0e})",
        f"{ratio(theirs, ours, 7):.1f}",
    )


def dask_row():
    from distributed import Client, LocalCluster

    def analyse(executor, size=400):
        function = otniss.ResumableFunction(costly.model(seconds=0.1), executor=executor)
        run(MONTE_CARLO, event_of(function, costly.PROBLEM.inputs), costly.PROBLEM.box, size)

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=8, **settings) as cluster, Client(cluster) as client:
        analyse(client, 32)  # The workers import OpenTURNS once.
        gain = ratio(lambda: analyse(None), lambda: analyse(client), 1)
    row("400 calls of 0.1 s: serial over 8 Dask workers", f"{gain:.1f}")


if __name__ == "__main__":
    ot.RandomGenerator.SetSeed(0)
    row("Ratio of times", "Value")
    subset_rows()
    answer_rows()
    kriging_row()
    dask_row()

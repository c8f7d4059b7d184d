"""A solver that is run by hand or by a queue."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from otniss import ExternalFunction, LifetimeEvent, PendingCalls
from otniss.usecases import ToyCase
from tests import oracles
from tests.existing import lives
from tests.oracles import event_of
from tests.support import (
    IMPORTANCE,
    LINES,
    MONTE_CARLO,
    SUBSET,
    assert_bounds,
    configured,
    doubts_expected,
    ends,
)

PROBLEM = oracles.linear(3.0)


def six_digits(values):
    return np.vectorize(lambda value: float(f"{value:.6g}"))(np.array(values))


def through_files(folder, seed):
    """The bounds, the calls reported and made, and the rounds. Each round has its own seed."""
    case, calls = ToyCase(2), 0
    for rounds in range(20):
        command = [sys.executable, "-m", "tests.external", folder, str(100 * seed + rounds)]
        printed = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
        if printed.startswith("["):
            return (*json.loads(printed), calls, rounds)
        x = np.loadtxt(folder / "points.csv", delimiter=",", skiprows=1, usecols=(0, 1), ndmin=2)[
            ::-1
        ]
        rows = [";".join(f"{v:.6g}" for v in (*case.model(p), *p)).replace(".", ",") for p in x]
        (folder / "answers.csv").write_text("\n".join(["g;x1;x2", *rows]))
        calls += len(x)
    raise AssertionError("it never ended")


@pytest.mark.slow
def test_toy_case_2_through_files_and_fresh_processes(tmp_path):
    lower, upper, reported, calls, rounds = through_files(tmp_path, 0)
    exact = ToyCase(2).exact
    assert [lower, upper] == pytest.approx([exact["lower"], exact["upper"]], rel=0.1)
    assert rounds <= 6 and reported == calls


@pytest.fixture
def model(tmp_path):
    return ExternalFunction(["R", "S"], ["g"], tmp_path / "journal")


def pending(algo):
    with pytest.raises(PendingCalls) as caught:
        algo.run()
    return np.array(caught.value.getInputSample())


def finished(algo, model, answer=lambda x: x[:, :1] - x[:, 1:]):
    """The result, and each batch that was asked for."""
    batches = []
    while len(batches) < 400:
        try:
            algo.run()
            return algo.getResult(), batches
        except PendingCalls as waiting:
            batches.append(np.array(waiting.getInputSample()))
            x = six_digits(batches[-1][::-1])
            model.record(x, six_digits(answer(x)))
    raise AssertionError("it never ended")


@doubts_expected
@pytest.mark.parametrize(
    "algorithm, size", [(MONTE_CARLO, 3000), (IMPORTANCE, 500), (LINES, 32), (SUBSET, 400)]
)
def test_every_algorithm_ends_and_asks_for_no_point_twice(model, algorithm, size):
    algo = configured(algorithm, event_of(model, PROBLEM.inputs), PROBLEM.box, size)
    result, batches = finished(algo, model)
    points = np.vstack(batches)
    assert len(np.unique(points, axis=0)) == len(points) <= result.getCallsNumber()
    assert_bounds(result, PROBLEM.exact, 0.5)


@doubts_expected
def test_missing_points_are_asked_for_again_and_failed_ones_follow_the_policy(model):
    algo = configured(MONTE_CARLO, event_of(model, PROBLEM.inputs), PROBLEM.box, 100)
    x = pending(algo)
    model.record(x[:60], np.r_[[[np.nan]], np.ones((59, 1))])
    assert np.array_equal(pending(algo), x[60:])
    model.record(x[60:], np.ones((40, 1)))
    with pytest.raises(otniss.ModelError):
        algo.run()
    algo.setErrorPolicy("failed")
    algo.run()
    assert algo.getResult().getUpperBound().getValue() > 0
    model.record(x[:1], [[1.0]])
    algo.run()
    assert algo.getResult().getUpperBound().getValue() == 0


def test_an_answer_that_fits_no_question_is_refused_whole(model, tmp_path):
    x = pending(configured(MONTE_CARLO, event_of(model, PROBLEM.inputs), PROBLEM.box, 100))
    with pytest.raises(ValueError, match="asked for"):
        model.record([x[0], x[1] * 1.01], [[1.0], [2.0]])
    assert model.getInputSample().getSize() == 0
    model.record(x[:1], [[1.0]])
    with pytest.raises(ValueError, match="already has the answer"):
        model.record(x[:1], [[1.1]])
    with pytest.raises(ValueError, match="belongs to a model"):
        ExternalFunction(["S", "R"], ["g"], tmp_path / "journal")
    assert pickle.loads(pickle.dumps(model)).getOutputSample() == ot.Sample([[1.0]])


def test_a_file_goes_out_and_comes_back(model, tmp_path):
    path = tmp_path / "points.csv"
    with pytest.raises(PendingCalls) as caught:
        configured(MONTE_CARLO, event_of(model, PROBLEM.inputs), PROBLEM.box, 100).run()
    caught.value.exportToCSVFile(path)
    lines = path.read_text().splitlines()
    path.write_text("\n".join([lines[0], lines[1] + "2.5", lines[2] + "failed", *lines[3:]]))
    model.importFromCSVFile(path)
    assert np.array(model.getOutputSample()).tolist() == [[2.5]]
    assert model.getInputSample()[0] == caught.value.getInputSample()[0]


def test_another_machine_keeps_the_calls(model, tmp_path):
    """Its arithmetic differs in the last digits, and its optimisers take other paths."""
    kriging = otniss.AdaptiveKriging()
    kriging.setBatchSize(4)
    event = event_of(model, PROBLEM.inputs)
    algo = configured(SUBSET, event, PROBLEM.box, 4000, Kriging=kriging)
    for _ in range(2):
        x = pending(algo)
        model.record(x, x[:, :1] - x[:, 1:])
    paid = np.array(model.getInputSample())
    moved = ExternalFunction(["R", "S"], ["g"], shutil.copy(tmp_path / "journal", tmp_path / "new"))
    other = oracles.linear(3.0 + 1e-9)
    algo = configured(SUBSET, event_of(moved, other.inputs), other.box, 4000, Kriging=kriging)
    result, batches = finished(algo, moved)
    assert result.getCallsNumber() == len(paid) + sum(map(len, batches)) < 2 * len(paid)
    assert_bounds(result, PROBLEM.exact)


@doubts_expected
def test_moments_too(model):
    algo = configured(otniss.ImpreciseMomentSimulation, model, PROBLEM.box, 2000)
    result, _ = finished(algo, model)
    assert ends(result.getMean().getBounds()) == pytest.approx([2.7, 3.3], abs=0.15)


def test_constants_too(model):
    box = otniss.ImpreciseDistribution(PROBLEM.inputs, {"R": (3, 4)})
    kriging = otniss.AdaptiveKriging()
    kriging.setBatchSize(8)
    algo = configured(LINES, event_of(model, PROBLEM.inputs), box, 32, Kriging=kriging)
    result, batches = finished(algo, model)
    assert result.getCallsNumber() == sum(map(len, batches))
    assert_bounds(result, {"lower": ndtr(-4 / 1.2), "upper": ndtr(-3 / 1.2)})


@pytest.mark.slow
def test_a_lifetime_on_kriging_ends(tmp_path):
    """The time is a discrete input, for which each attempt must recall how far its scouts went."""
    case, model = lives()["linear decay"], ExternalFunction(["R", "Q", "t"], ["g"], tmp_path / "j")
    life = LifetimeEvent(event_of(model, case.inputs), "t", case.times, ["Q"])
    (kriging := otniss.AdaptiveKriging()).setBatchSize(8)
    algo = configured(SUBSET, life, case.box, Kriging=kriging)
    result, asked = finished(algo, model, lambda x: x[:, :1] * (1 - 0.004 * x[:, 2:]) - x[:, 1:2])
    assert_bounds(result, {side: values[-1] for side, values in case.by_time.items()})
    assert sum(map(len, asked)) <= len(case.times) + 64

"""A stop keeps each call that has finished, and going on pays for none twice."""

import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openturns as ot
import pytest
from openturns import coupling_tools

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, ModelError, ResumableFunction
from tests.oracles import event_of, joint
from tests.support import LINES, MONTE_CARLO, SUBSET, doubts_expected, each_algorithm, run

pytestmark = doubts_expected
INPUTS = joint(R=ot.Normal(300, 25), S=ot.Gumbel(6, 72), T=ot.Uniform(0.9, 1.1))
BOX = ImpreciseDistribution(INPUTS, {"R.mu": (285, 315)})
#: The calls with which going on checks that the model is the same.
CHECKS = 4


class Solver:
    """A plain Python model, of one point at a time. Ctrl-C comes during one of its calls."""

    def __init__(self, interrupted_at=None, factor=2.6):
        self.finished = finished = []
        self.state = state = {"at": interrupted_at, "factor": factor}

        def margin(x):
            if len(finished) == state["at"]:
                state["at"] = None
                signal.raise_signal(signal.SIGINT)
            finished.append(tuple(x))
            return [x[0] - state["factor"] * x[1] * x[2]]

        self.function = ot.PythonFunction(3, 1, margin)
        self.event = event_of(self.function, INPUTS)


def seeded(algorithm, event, size=None, box=BOX, **settings):
    ot.RandomGenerator.SetSeed(3)
    return run(algorithm, event, box, size, **settings)


def reloaded(result, folder):
    result.save(folder / "stopped.otniss")
    return otniss.load(folder / "stopped.otniss")


def upper(result):
    return result.getUpperBound().getValue()


@each_algorithm
@pytest.mark.parametrize("how", ["Ctrl-C", "budget", "callback"])
@pytest.mark.parametrize("share", [0.01, 0.3, 0.9])
def test_going_on_ends_as_a_run_that_was_never_stopped(tmp_path, algorithm, how, share):
    size = 64 if algorithm is LINES else 500
    whole = seeded(algorithm, Solver().event, size)
    at = int(share * whole.getCallsNumber()) + 1
    solver = Solver(at if how == "Ctrl-C" else None)
    limits = {
        "budget": {"MaximumCallsNumber": at},
        "callback": {"StopCallback": lambda: len(solver.finished) >= at},
    }
    stopped = seeded(algorithm, solver.event, size, **limits.get(how, {}))
    assert stopped.getCallsNumber() == len(solver.finished)
    if stopped.hasConverged():  # A callback is only asked between batches.
        assert how == "callback" and upper(stopped) == upper(whole)
        return
    resumed = run(algorithm, solver.event, BOX, size, PreviousResult=reloaded(stopped, tmp_path))
    assert upper(resumed) == upper(whole) and resumed.hasConverged() == whole.hasConverged()
    assert resumed.getCallsNumber() == len(solver.finished) <= whole.getCallsNumber() + CHECKS


def test_a_run_goes_on_in_instalments_each_within_its_budget():
    whole, solver, result = seeded(SUBSET, Solver().event, 500), Solver(), None
    for instalment in range(1, 20):
        result = seeded(SUBSET, solver.event, 500, MaximumCallsNumber=400, PreviousResult=result)
        assert result.getCallsNumber() == len(solver.finished) <= 400 * instalment
        if result.hasConverged():
            break
    assert upper(result) == upper(whole) and instalment > 2


def test_a_stopped_run_with_a_constant_or_of_moments_goes_on_too():
    inputs = joint(R=ot.Normal(300, 25), S=ot.Gumbel(6, 72), T=ot.Dirac(1.0))
    box = ImpreciseDistribution(inputs, {"R.mu": (285, 315), "T": (0.9, 1.1)})

    def of_the_constant(solver, **settings):
        return seeded(LINES, event_of(solver.function, inputs), 32, box, **settings)

    def of_moments(solver, **settings):
        return seeded(otniss.ImpreciseMomentSimulation, solver.function, 500, **settings)

    for study in (of_the_constant, of_moments):
        whole = study(Solver())
        solver = Solver(whole.getCallsNumber() * 2 // 3)
        resumed = study(solver, PreviousResult=study(solver))
        assert len(solver.finished) <= whole.getCallsNumber() + CHECKS
        first, second = (own.getMean() if study is of_moments else own for own in (whole, resumed))
        assert upper(first) == upper(second)


def test_the_calls_of_a_stopped_run_are_not_those_of_an_edited_model():
    solver = Solver(400)
    stopped, solver.state["factor"] = seeded(MONTE_CARLO, solver.event, 500), 3.5
    with pytest.warns(otniss.TrustWarning, match="no longer gives the same value"):
        resumed = seeded(MONTE_CARLO, solver.event, 500, PreviousResult=stopped)
    assert upper(resumed) == upper(seeded(MONTE_CARLO, Solver(factor=3.5).event, 500))


@pytest.mark.parametrize("at", [1, 2, 5, 9])
def test_kriging_keeps_the_calls_of_its_first_design(tmp_path, at):
    (kriging := AdaptiveKriging()).setBatchSize(12)
    solver = Solver(at)
    stopped = reloaded(seeded(LINES, solver.event, Kriging=kriging), tmp_path)
    assert stopped.getCallsNumber() == stopped.getTrainingInputSample().getSize() == at
    resumed = seeded(LINES, solver.event, Kriging=kriging, PreviousResult=stopped)
    used = set(map(tuple, np.array(resumed.getTrainingInputSample())))
    assert resumed.hasConverged() and set(solver.finished) == used


def test_kriging_keeps_what_later_workers_had_finished():
    def margin(x):
        if x[0] == first[0]:
            raise ArithmeticError("no convergence")
        finished.append(x[0])
        if len(finished) == 3:
            signal.pthread_kill(main, signal.SIGINT)
            time.sleep(0.2)
        return [x[0] - 2.6 * x[1] * x[2]]

    (kriging := AdaptiveKriging()).setBatchSize(12)
    seeded(LINES, (probe := Solver(1)).event, Kriging=kriging)
    first, finished, main = probe.finished[0], [], threading.main_thread().ident
    with ThreadPoolExecutor(1) as pool:
        function = ResumableFunction(ot.PythonFunction(3, 1, margin), executor=pool)
        stopped = seeded(LINES, event_of(function, INPUTS), Kriging=kriging)
    assert 3 <= len(finished) < 11
    assert np.array(stopped.getTrainingInputSample())[:, 0].tolist() == finished


def test_an_exception_costs_no_second_call_and_loses_none():
    def margin(x):
        calls.append(x[0])
        return [1 / (len(calls) != 700)]

    calls = []
    with pytest.raises(ModelError, match="division by zero") as caught:
        run(MONTE_CARLO, event_of(ot.PythonFunction(3, 1, margin), INPUTS), BOX, 1000)
    assert len(calls) == 700 and caught.value.getInputSample().getSize() == 699


def shell(command):
    subprocess.run(command, shell=True, check=True)


def coupled(command):
    coupling_tools.execute(command, shell=True)


def explained(command):
    try:
        shell(command)
    except subprocess.CalledProcessError as error:
        raise RuntimeError("the solver gave no result") from error


@pytest.mark.filterwarnings("ignore:.*execute is deprecated")
@pytest.mark.parametrize("policy", ["safe", "failed", "raise"])
@pytest.mark.parametrize(
    "start, command",
    [
        (shell, "kill -KILL $$"),
        (shell, "ulimit -c 0; kill -XCPU $$"),
        (shell, "exit 137"),
        (shell, "exit 143"),
        (explained, "exit 152"),
        (coupled, "kill -KILL $$"),
    ],
)
def test_a_killed_solver_is_no_failure_and_the_finished_calls_are_kept(policy, start, command):
    def margin(x):
        if len(calls) == 20:
            start(command)
        calls.append(x[0])
        return [x[0] - 250]

    calls, event = [], event_of(ot.PythonFunction(3, 1, margin), INPUTS)
    with pytest.raises(ModelError, match="stopped from outside") as caught:
        run(MONTE_CARLO, event, BOX, 100, ErrorPolicy=policy)
    assert np.array(caught.value.getInputSample())[:, 0].tolist() == calls


@pytest.mark.parametrize("status", [1, 13, 139])
def test_a_solver_that_gives_up_by_itself_follows_the_policy(status):
    def margin(x):
        if x[0] < 250:
            raise subprocess.CalledProcessError(status, "solver")
        return [1.0]

    event = event_of(ot.PythonFunction(3, 1, margin), INPUTS)
    assert upper(run(MONTE_CARLO, event, BOX, 500, ErrorPolicy="failed")) > 0.03

"""What a user sees while typing: summaries, suggestions and progress."""

import io
import time
from types import SimpleNamespace

import numpy as np
import openturns as ot
import pytest

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, usecases
from otniss.model import control
from tests.oracles import event_of, joint, linear
from tests.support import (
    LINES,
    MONTE_CARLO,
    SUBSET,
    Spy,
    configured,
    each_algorithm,
    run,
    solve,
    words_of,
)

INPUTS = joint(R=ot.LogNormal(3.0, 0.1), load1=ot.Normal(5.0, 1.0))


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        ("r.muLog", "R.muLog"),
        ("R.maen", "R.mean"),
        ("laod1.sigm", "load1.sigma"),
        ("R.sigma", None),
        ("R.mu", None),
        ("S.muLog", None),
        ("load2.mu", None),
    ],
)
def test_only_a_slip_of_the_finger_gets_a_suggestion(key, meant):
    with pytest.raises(ValueError, match="The valid names") as caught:
        ImpreciseDistribution(INPUTS, {key: (1, 2)})
    assert not meant or f"Did you mean {meant!r}" in str(caught.value)
    assert ("Did you mean" in str(caught.value)) == bool(meant)


def test_unnamed_inputs_are_said_to_be():
    with pytest.raises(ValueError, match="inputs are unnamed.*X0, X1.*setDescription"):
        ImpreciseDistribution(ot.Normal(2), {"R.mu": (0, 1)})


def test_a_box_shows_its_families_and_an_algorithm_its_settings():
    box = ImpreciseDistribution(INPUTS, {"load1.mu": (4, 6)})
    for shown in (repr(box), words_of(box._repr_html_())):
        assert "LogNormal(muLog = 3, sigmaLog = 0.1, gamma = 0)" in shown and "[4, 6]" in shown
    algo = configured(SUBSET, event_of("R - load1", INPUTS), box, 1234, Kriging=AdaptiveKriging())
    assert (
        "1234" in algo._repr_html_()
        and "AdaptiveKriging(mass" in repr(algo)
        and "0x" not in repr(algo)
    )
    assert "Not run yet" in repr(
        otniss.ImpreciseMomentSimulation(algo.getEvent().getFunction(), box)
    )


def test_a_likely_failure_asks_about_the_operator():
    box = ImpreciseDistribution(ot.Normal(), {"X0.mu": (0, 0.5)})
    results = [run(MONTE_CARLO, event_of(own, ot.Normal()), box) for own in ("X0 - 2", "X0 - 0.25")]
    assert ["operator reversed" in str(own) for own in results] == [True, False]
    assert f"{results[1].getLowerBound():.1f}" == "0.4"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@each_algorithm
def test_a_watched_run_shows_calls_and_bounds_and_gives_the_same_result(algorithm, monkeypatch):
    results, case = [], usecases.ToyCase(1)
    spy = Spy(lambda *x: np.array(case.model(np.transpose(x))))
    event = event_of(spy.function, case.distribution)
    # A clock by which each call takes a second, and nothing else takes any time.
    monkeypatch.setattr(control, "time", SimpleNamespace(monotonic=lambda: spy.calls))
    monkeypatch.setattr("tqdm.std.time", lambda: spy.calls)
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setenv("LINES", "50")
    for stream in (io.StringIO(), Terminal()):
        monkeypatch.setattr("sys.stderr", stream)
        ot.RandomGenerator.SetSeed(0)
        results.append((run(algorithm, event, case.box), stream.getvalue()))
    (quiet, nothing), (watched, shown) = results
    assert str(quiet) == str(watched) and not nothing
    assert f"{watched.getCallsNumber():,} calls; finished" in shown and shown.endswith("\n")
    assert "Pf about [" in shown or "Pf below [" in shown


def test_a_short_run_shows_nothing(monkeypatch):
    monkeypatch.setattr(control, "_DELAY", 1e9)
    monkeypatch.setattr("sys.stderr", stream := Terminal())
    solve(LINES, usecases.Parabola(), 128)
    assert not stream.getvalue()


@pytest.mark.parametrize("asked", [True, False])
def test_the_setting_overrides_the_stream(asked, monkeypatch):
    monkeypatch.setattr(control, "_DELAY", 1e9 if asked else 0)
    monkeypatch.setattr("sys.stderr", stream := io.StringIO() if asked else Terminal())
    case = linear(3.0)
    run(LINES, event_of("R - S", case.inputs), case.box, 128, ProgressBar=asked)
    assert ("100%" in stream.getvalue()) if asked else not stream.getvalue()


def test_a_slow_query_shows_its_name(monkeypatch):
    def cost(values):
        for _ in range(500):
            if not stream.getvalue():
                time.sleep(0.01)
        return -values[0]

    result = solve(LINES, linear(3.0), 128)
    name = result.getImpreciseDistribution().getParameterDescription()[0]
    monkeypatch.setattr(control, "_DELAY", 0.01)
    monkeypatch.setattr("sys.stderr", stream := Terminal())
    result.computeDesign(name, 0.5, cost)
    assert "; computeDesign" in stream.getvalue() and stream.getvalue().endswith("\n")

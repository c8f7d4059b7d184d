"""Saving, loading and pickling results."""

import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otniss
from otniss import ImpreciseDistribution, usecases
from otniss._compat import block_copula
from otniss.inputs.distribution import box_of, inputs_of
from otniss.storage import archive, codec
from tests import oracles
from tests.laws.test_laws import MARGINALS, Rayleigh
from tests.oracles import event_of, joint
from tests.support import (
    LINES,
    MONTE_CARLO,
    SUBSET,
    doubts_expected,
    each_algorithm,
    ends,
    run,
    solve,
)

pytestmark = doubts_expected
DATA = Path(__file__).parents[1] / "data"
TOY = usecases.ToyCase(1)


def copies(result, folder, **again):
    result.save(folder / "result.otniss")
    return otniss.load(folder / "result.otniss", **again), pickle.loads(pickle.dumps(result))


@each_algorithm
@pytest.mark.parametrize(
    "settings", [{"BoundRefinement": True}, {"Sampling": "joint"}, {"ExpansionPoint": [0, 0, 1, 1]}]
)
def test_a_copy_answers_the_same(algorithm, settings, tmp_path):
    result = solve(algorithm, TOY, 256 if algorithm is LINES else 2000, **settings)
    for copy in copies(result, tmp_path):
        assert type(copy) is type(result) and str(copy) == str(result)
        assert copy.getBoundsSample() == result.getBoundsSample()
        assert all(
            np.array_equal(copy._record.history[k], v) for k, v in result._record.history.items()
        )


def test_moments_and_a_surrogate_are_kept(tmp_path):
    moments = run(otniss.ImpreciseMomentSimulation, TOY.model, TOY.box, 1000)
    assert {str(copy.getVariance()) for copy in copies(moments, tmp_path)} == {
        str(moments.getVariance())
    }
    result = solve(SUBSET, TOY, 2000, Kriging=otniss.AdaptiveKriging())
    for copy in copies(result, tmp_path):
        assert copy.getKrigingMetaModel()([1.0, 2.0])[0] == pytest.approx(
            result.getKrigingMetaModel()([1.0, 2.0])[0]
        )
        assert str(copy) == str(result) and copy.drawTraining().getDrawables().getSize() == 3


LAWS = [
    *(marginal for marginal, _, _ in MARGINALS.values()),
    ot.ParametrizedDistribution(ot.GumbelMuSigma(3.0, 1.0)),
    ot.Histogram([0.0, 1.0, 3.0], [0.25, 0.75]),
    ot.Poisson(2.0),
    ot.Dirac(3.0),
    ot.Normal([1.0, 2.0], [1.0, 3.0], ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1])),
    ot.Student(5.0, 3),
    joint(
        block_copula([ot.IndependentCopula(3), ot.FrankCopula(2.0)]),
        **dict.fromkeys("abcde", ot.Normal()),
    ),
    joint(ot.GumbelCopula(2.0), a=ot.Normal(), b=ot.Uniform()),
]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.getClassName())
def test_a_distribution_is_stored_as_data(law):
    spec = json.loads(json.dumps(codec.encode(inputs_of(ImpreciseDistribution(law, {})))))
    x = law.getSample(5)
    assert np.ravel(box_of(codec.decode(spec)).getDistribution([]).computePDF(x)) == pytest.approx(
        np.ravel(law.computePDF(x))
    )


def test_code_is_passed_again_and_checked(tmp_path):
    path = tmp_path / "result"

    def builder(theta):
        return ot.Normal(0.0, theta[0])

    box = ImpreciseDistribution.FromFunction(builder, {"s": (1, 2)})
    result = run(MONTE_CARLO, event_of("2 - X0", ot.Normal()), box, 1000)
    result.save(path)
    with pytest.raises(ValueError, match="pass builder="):
        otniss.load(path)
    with pytest.raises(ValueError, match="not those"):
        otniss.load(path, builder=lambda theta: ot.Normal(0.0, theta[0] ** 0.5))
    assert str(otniss.load(path, builder)) == str(otniss.load(path, box=box)) == str(result)

    inputs = joint(a=ot.Normal(), r=ot.Distribution(Rayleigh()))
    result = run(
        MONTE_CARLO,
        event_of("2 - a - r", inputs),
        ImpreciseDistribution(inputs, {"a.mu": (0, 1)}),
        300,
    )
    result.save(path)
    with pytest.raises(ValueError, match="pass distribution="):
        otniss.load(path)
    assert str(otniss.load(path, distribution=inputs)) == str(result)


@pytest.mark.parametrize("symbolic", [True, False])
def test_a_constraint_is_kept_or_asked_for(symbolic, tmp_path):
    box = oracles.linear(3.0).box
    function = (
        ot.SymbolicFunction(["m", "s"], ["abs(m - 3) + s^2"])
        if symbolic
        else ot.PythonFunction(2, 1, lambda t: [t[1]])
    )
    box.setConstraint(ot.LevelSet(function, ot.Less(), 1.3))
    result = run(MONTE_CARLO, oracles.linear(3.0).event, box)
    result.save(tmp_path / "result")
    if not symbolic:
        with pytest.raises(ValueError, match="pass box="):
            otniss.load(tmp_path / "result")
    assert (
        otniss.load(tmp_path / "result", box=None if symbolic else box).getBounds()
        == result.getBounds()
    )


def test_a_file_of_format_1_opens():
    path = DATA / "result-1-openturns-1.20.otniss"
    result, exact = otniss.load(path), oracles.lognormal_gumbel().exact
    for bound, side in ((result.getLowerBound(), "lower"), (result.getUpperBound(), "upper")):
        assert abs(bound.getValue() - exact[side]) < 5 * bound.getStandardDeviation() < exact[side]
    stored = json.loads(path.with_suffix(".json").read_text())
    assert ends(result.getBounds()) == pytest.approx(
        stored["bounds"], rel=result.getCoefficientOfVariation()
    )
    assert result.getKrigingMetaModel()([24.0, 24.0])[0] == pytest.approx(0, abs=0.05)
    assert (
        result.drawLines().getDrawables().getSize() > 8
        and result.getCallsNumber() == stored["calls"]
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "result"
    ot.RandomGenerator.SetSeed(0)
    solve(MONTE_CARLO, TOY, 2000).save(path)
    return path


def rewritten(path, name, change):
    target = path.with_name("changed")
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(target, "w") as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return target


def as_npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize(
    "name, change, message",
    [
        (
            "result.json",
            lambda text: text.replace(b'"version": ', b'"version": 9'),
            "upgrade otniss",
        ),
        ("result.json", lambda text: text.replace(b"otniss-result", b"other"), "no otniss result"),
        (
            "result.json",
            lambda text: text.replace(b'"Normal"', b'"Study"'),
            "no DistributionImplementation",
        ),
        ("result.json", lambda text: b"[]", "no valid header"),
        ("0/sample/points.npy", lambda data: as_npy(np.array([print], object)), "plain numbers"),
        ("0/sample/points.npy", lambda data: as_npy(np.zeros((3, 2))), "do not fit"),
    ],
)
def test_a_changed_file_is_refused(saved, name, change, message):
    with pytest.raises(ValueError, match=message):
        otniss.load(rewritten(saved, name, change))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(share=st.floats(0, 0.999), truncate=st.booleans())
def test_a_damaged_file_is_refused_or_unchanged(saved, share, truncate):
    data = bytearray(saved.read_bytes())
    data[int(share * len(data))] ^= 0x55
    saved.with_name("damaged").write_bytes(data[: int(share * len(data))] if truncate else data)
    try:
        loaded = otniss.load(saved.with_name("damaged"))
    except ValueError as error:
        assert "truncated or damaged" in str(error) or "too large" in str(error)
    else:
        assert not truncate and loaded.getBounds() == otniss.load(saved).getBounds()


def test_an_oversized_file_is_refused(saved, monkeypatch):
    monkeypatch.setattr(archive, "MAX_SIZE", 1000)
    with pytest.raises(ValueError, match="too large"):
        otniss.load(saved)


def test_a_failed_save_leaves_the_old_file(saved, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    (tmp_path / "result").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        otniss.load(saved).save(tmp_path / "result")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_another_constraint_is_refused(tmp_path):
    def box(limit):
        own = ImpreciseDistribution(plane, {"a.mu": (-0.5, 0.5), "b.mu": (-0.5, 0.5)})
        radius = ot.PythonFunction(2, 1, lambda t: [t[0] ** 2 + t[1] ** 2])
        own.setConstraint(ot.LevelSet(radius, ot.LessOrEqual(), limit))
        return own

    plane = joint(a=ot.Normal(), b=ot.Normal())
    run(MONTE_CARLO, event_of("1 - a - b", plane), box(0.25)).save(tmp_path / "result")
    for limit in (0.01, 0.24, 0.4):
        with pytest.raises(ValueError, match="constraint"):
            otniss.load(tmp_path / "result", box=box(limit))


def test_an_infinite_parameter_is_saved(tmp_path):
    inputs = joint(a=ot.Normal(), b=ot.TruncatedNormal(0.0, 1.0, 0.0, np.inf))
    box = ImpreciseDistribution(inputs, {"a.mu": (-0.2, 0.2)})
    result = run(MONTE_CARLO, event_of("2 - a - b", inputs), box)
    result.save(tmp_path / "result")
    assert otniss.load(tmp_path / "result").getBounds() == result.getBounds()


def test_a_damaged_name_of_any_member_is_refused(saved, tmp_path):
    data = saved.read_bytes()
    with zipfile.ZipFile(saved) as opened:
        names = [name.encode() for name in opened.namelist()]
    for name in names:
        for place in (0, len(name) // 2, -1):
            damaged = bytearray(name)
            damaged[place] ^= 1
            head, _, tail = data.rpartition(name)
            for changed in (data.replace(name, damaged), head + damaged + tail):
                (tmp_path / "result").write_bytes(changed)
                with pytest.raises(ValueError):
                    otniss.load(tmp_path / "result")


def test_saving_keeps_the_mode_and_takes_a_long_name(saved, tmp_path):
    path, result = tmp_path / ("n" * 250), otniss.load(saved)
    path.touch(0o600)
    result.save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    assert otniss.load(path).getBounds() == result.getBounds()

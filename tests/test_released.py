"""Programs, files and pickles of every release keep working."""

import importlib.util
import io
import json
import pickle
import tarfile
from pathlib import Path

import numpy as np
import openturns as ot
import pytest

import otniss
from otniss import usecases
from otniss.storage import earlier
from tests import released
from tests.released import DATA, MARGIN, OPENTURNS, PLANE, figures, more_figures, signatures
from tests.support import IMPORTANCE, assert_bounds, doubts_expected, ends, run


def test_every_released_call_still_fits():
    today = signatures()
    for name, before in json.loads((DATA / "signatures.json").read_text()).items():
        assert name in today
        if before is not None:
            assert today[name][: len(before)] == before, name
            assert all(default is not None for *_, default in today[name][len(before) :]), name


def _stored(suffix):
    for path in sorted(DATA.glob("release-*.tar.xz")):
        with tarfile.open(path) as archive:
            contents = {member.name: archive.extractfile(member).read() for member in archive}
        expected = json.loads(contents["figures.json"])
        for name in contents:
            if name.endswith(suffix):
                yield pytest.param(
                    contents[name], expected.get(name), id=f"{path.name[8:13]}-{name}"
                )


def assert_whole(specimen, numbers, more):
    """What was stored comes back exactly. What is estimated again from it may move within its own
    error, so that the estimators are free to improve."""
    assert repr(specimen)
    if isinstance(specimen, (otniss.Bound, otniss.Table)):
        assert figures(specimen) == pytest.approx(numbers, rel=1e-12, abs=0)
        return
    today, (value, low, high) = figures(specimen), numbers[:3]
    assert len(today) == len(numbers)
    assert today[:3] == pytest.approx([value, low, high], abs=(high - low) / 4)
    if isinstance(specimen, otniss.ParametricResult):
        least, most = ends(specimen.getFirstOrderIndicesInterval()).reshape(2, -1)
        indices, metamodel = np.split(numbers[3:], [len(least)])
        assert np.all((least - 1e-9 <= indices) & (indices <= most + 1e-9))
        assert today[3 + len(least) :] == pytest.approx(metamodel, rel=1e-4)
    for position, (found, before) in enumerate(zip(more_figures(specimen), more)):
        estimated = position in released.ESTIMATED
        share = (high - low) / 4 / abs(value) if estimated else 1e-9
        assert before is None or found == pytest.approx(before, rel=share)


@doubts_expected
@pytest.mark.parametrize("data, expected", list(_stored(f"openturns-{OPENTURNS}.pickle")))
def test_a_released_pickle_opens_whole(data, expected):
    """OpenTURNS' own pickles, inside ours, belong to one of its versions."""
    assert_whole(specimen := pickle.loads(data), *expected)
    assert_whole(pickle.loads(pickle.dumps(specimen)), *expected)


@doubts_expected
@pytest.mark.parametrize("data, expected", list(_stored(".otniss")))
def test_a_released_file_opens_whole(data, expected, tmp_path):
    (path := tmp_path / "result").write_bytes(data)
    assert_whole(result := otniss.load(path), *expected)
    result.save(path)
    assert str(otniss.load(path)) == str(result)


@pytest.mark.parametrize("data, expected", list(_stored(".sqlite")))
def test_a_released_journal_goes_on_where_it_was(data, expected, tmp_path):
    (journal := tmp_path / "journal").write_bytes(data)
    model, points = released.external_round(journal)
    assert len(model.getInputSample()) == len(points) == 8
    for _ in range(6):
        model.record(points, released.MARGIN.getFunction()(points))
        model, points = released.external_round(journal)
        if isinstance(result := points, otniss.ProbabilityResult):
            break
    assert result.getCallsNumber() == len(model.getInputSample())
    assert_bounds(result, released.EXACT, 0.1)


def test_no_module_takes_a_name_that_a_released_pickle_needs():
    root = Path(importlib.util.find_spec("otniss").origin).parent
    assert not [
        name for name in earlier.MODULES if (root / f"{name.replace('.', '/')}.py").exists()
    ]


def _unpickled(value):
    """With the names of the package that its pickle needs."""
    names = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("otniss"):
                names.add(f"{module}.{name}")
            return super().find_class(module, name)

    return Watching(io.BytesIO(pickle.dumps(value))).load(), names


@doubts_expected
def test_every_result_saves_and_pickles_without_the_layout_of_the_package(tmp_path):
    for name, specimen in released.specimens().items():
        twin, names = _unpickled(specimen)
        assert names == {"otniss._unpickle"}, name
        assert type(twin) is type(specimen) and str(twin) == str(specimen), name
        if not isinstance(specimen, (otniss.Bound, otniss.Table)):
            specimen.save(tmp_path / name)
            assert str(otniss.load(tmp_path / name)) == str(specimen), name


def test_a_pickle_holds_the_code_that_a_file_cannot():
    case = usecases.RatioExample()
    case.box.setConstraint(
        ot.LevelSet(
            ot.SymbolicFunction(case.box.getParameterDescription(), ["1 > 0 ? 0 : 1"]),
            ot.Less(),
            0.5,
        )
    )
    result = run(IMPORTANCE, case.event, case.box)
    twin, names = _unpickled(result)
    assert twin.getBounds() == result.getBounds() and len(names) == 2  # The builder is the other.

    kernel = ot.AbsoluteExponential([10.0] * 3)
    kriging = otniss.AdaptiveKriging(kernel, ot.LinearBasisFactory(3).build())
    result = run(IMPORTANCE, MARGIN, released.plane_box(), Kriging=kriging)
    point = PLANE.getMean()
    assert _unpickled(result)[0].getKrigingMetaModel()(point)[0] == pytest.approx(3.0, abs=1e-3)


@doubts_expected
@pytest.mark.parametrize("data, expected", list(_stored("system on Kriging.otniss")))
def test_a_released_system_knows_its_members_by_name(data, expected, tmp_path):
    (path := tmp_path / "result").write_bytes(data)
    assert [member.event.output for member in otniss.load(path)._record.members] == ["y0", "y0"]

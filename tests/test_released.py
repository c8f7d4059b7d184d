"""Programs, files and pickles of every release keep working."""

import gzip
import json
import pickle
import zipfile

import pytest

import otniss
from otniss import usecases
from tests import released
from tests.released import DATA, OPENTURNS, figures, more_figures, signatures
from tests.support import assert_bounds, doubts_expected


@pytest.mark.parametrize("path", sorted(DATA.glob("signatures-*")), ids=lambda path: path.stem)
def test_every_released_call_still_fits(path):
    today = signatures()
    for name, before in json.loads(path.read_text()).items():
        assert name in today
        if before is not None:
            assert today[name][: len(before)] == before, name
            assert all(default is not None for *_, default in today[name][len(before) :]), name


def _pickles():
    """OpenTURNS' own pickles, inside ours, belong to one of its versions."""
    for path in sorted(DATA.glob(f"pickles-*-openturns-{OPENTURNS}.gz")):
        for name, kept in pickle.loads(gzip.decompress(path.read_bytes())).items():
            yield pytest.param(*[*kept, []][:3], id=f"{path.stem}-{name}")


def assert_whole(specimen, numbers, more):
    assert repr(specimen) and figures(specimen) == pytest.approx(numbers, rel=1e-4, abs=1e-9)
    for today, before in zip(more_figures(specimen), more):
        assert before is None or today == pytest.approx(before, rel=1e-4, abs=1e-9)


@doubts_expected
@pytest.mark.parametrize("data, numbers, more", list(_pickles()))
def test_a_released_pickle_opens_whole(data, numbers, more):
    assert_whole(pickle.loads(data), numbers, more)
    assert_whole(pickle.loads(pickle.dumps(pickle.loads(data))), numbers, more)


def _files(suffix):
    for path in sorted(DATA.glob("files-*.zip")):
        with zipfile.ZipFile(path) as archive:
            for name in (name for name in archive.namelist() if name.endswith(suffix)):
                yield pytest.param(path, name, id=f"{path.stem}-{name}")


@doubts_expected
@pytest.mark.parametrize("path, name", list(_files(".otniss")))
def test_a_released_file_opens_whole(path, name, tmp_path):
    with zipfile.ZipFile(path) as archive:
        box = usecases.RatioExample().box if name == "importance.otniss" else None  # It is code.
        result = otniss.load(archive.extract(name, tmp_path), box=box)
        expected = json.loads(archive.read(name.replace(".otniss", ".json")))
    assert_whole(result, *expected)
    result.save(tmp_path / "again")
    assert_whole(again := otniss.load(tmp_path / "again", box=box), *expected)
    assert str(again) == str(result)


@pytest.mark.parametrize("path, name", list(_files(".sqlite")))
def test_a_released_journal_goes_on_where_it_was(path, name, tmp_path):
    with zipfile.ZipFile(path) as archive:
        journal = archive.extract(name, tmp_path)
    model, points = released.external_round(journal)
    assert len(model.getInputSample()) == len(points) == 8
    for _ in range(6):
        model.record(points, released.MARGIN.getFunction()(points))
        model, points = released.external_round(journal)
        if isinstance(result := points, otniss.ProbabilityResult):
            break
    assert result.getCallsNumber() == len(model.getInputSample())
    assert_bounds(result, released.EXACT, 0.1)

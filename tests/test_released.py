"""Programs and pickles of every release keep working."""

import gzip
import json
import pickle

import pytest

from tests.released import DATA, OPENTURNS, figures, signatures
from tests.support import doubts_expected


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
            yield pytest.param(*kept, id=f"{path.stem}-{name}")


@doubts_expected
@pytest.mark.parametrize("data, numbers", list(_pickles()))
def test_a_released_pickle_opens_whole(data, numbers):
    specimen = pickle.loads(data)
    assert repr(specimen) and figures(specimen) == pytest.approx(numbers, rel=1e-4, abs=1e-9)
    again = pickle.loads(pickle.dumps(pickle.loads(data)))
    assert figures(again) == pytest.approx(numbers, rel=1e-4, abs=1e-9)

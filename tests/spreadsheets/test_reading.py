"""CSV files as spreadsheets and solvers write them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from otniss.spreadsheets.files import write_csv
from otniss.spreadsheets.reading import read_columns

NAMES, VALUES = ["x", "é"], [[1.25, -3e-5], [12345.5, 7.0]]


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    return read_columns(tmp_path / "table.csv", NAMES, ["é"])


@pytest.mark.parametrize(
    "text, encoding",
    [
        ("x,é\r\n1.25,-3e-5\r\n12345.5,7\r\n", "utf-8-sig"),
        ("é;X\n-3,0E-05;1,25\n7;12.345,5\n", "cp1252"),
        ("Run 3\n\nid\tx\té\n1\t1.25\t-0.00003\n\n2\t12345.5\t7\n", "utf-16"),
        ('"x","é"\n"1.25", -3D-5\n"12,345.5", 7\n', "utf-8"),
        ("# x   é\n  1.25   −3e-5\n 12345.5   7\n", "utf-8"),
    ],
)
def test_dialects(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding).values.tolist() == VALUES


@pytest.mark.parametrize(
    "text, message",
    [
        ("x;é\n1,250;2\n", "may be 1250 or 1.25"),
        ("x;é\n1,25;2.5\n", "decimal point, but"),
        ("x,é\n1,25,2,5\n", "more cells than the header"),
        ("x,é\nnan,2\n", "row 2, column 'x'"),
        ("x,y\n1,2\n", "no header names 'é'"),
        ("x,é,é\n1,2,3\n", "not clear which column"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1))
def test_what_is_written_reads_back_exactly(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    write_csv(path, NAMES, rows)
    assert np.array_equal(read_columns(path, NAMES).values, rows)

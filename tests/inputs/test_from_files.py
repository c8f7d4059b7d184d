"""Measurements from files and data frames."""

import datetime

import numpy as np
import openturns as ot
import pytest

from otniss import ExternalFunction, ImpreciseDistribution, PendingCalls, ProbabilityBox
from otniss.spreadsheets import files

R, S = [31.25, 29.4, 33.0, 30.1], [15.5, 17.25, 14.0, 16.5, 19.0]
FACTORIES = {"R": ot.NormalFactory(), "é S": ot.NormalFactory(), "k": ot.Normal()}
ROWS = [[None, *own] for own in zip([*R, None], S)]


def assert_clean(source):
    clean = ImpreciseDistribution.FromSample({"R": R, "é S": S}, FACTORIES)
    assert repr(ImpreciseDistribution.FromSample(source, FACTORIES)) == repr(clean)


def saved(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "data.csv").write_bytes(text.encode(encoding))
    return path


def workbook(tmp_path, *sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(path := tmp_path / "data.xlsx")
    return path


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("R,é S\n31.25,15.5\n29.4,17.25\n33,14\n30.1,16.5\nNA,19\n", "utf-8-sig"),
        (
            "Essais;;\n\nn;  É  s [kN];r (MPa)\n1;15,5;31,25\n;;\n2;17,25;29,4\n"
            "3;14;\n;16,5; 33\n;19;30,1",
            "cp1252",
        ),
        (
            "R\té S\tnote\r\n31,25\t15,5\t<1\r\n29,4\t17,25\r\n33\t14\r\n30,1\t16,5\r\n\t19\r\n",
            "utf-16",
        ),
    ],
)
def test_a_file_as_people_save_it_gives_the_clean_box(tmp_path, text, encoding):
    assert_clean(str(saved(tmp_path, text, encoding)))


@pytest.mark.parametrize(
    ("last", "message"),
    [
        (";~0,5;3", "row 5, column 'R': '~0,5' is not a number"),
        (";inf;3", "row 5, column 'R'"),
        (";#DIV/0!;3", "row 5, column 'R'"),
        ("Moyenne :;2;3", "row 5 is labelled 'Moyenne :'"),
        ("Std. dev.;2;3", "labelled 'Std. dev.'"),
        ("R_k;2;3", "labelled 'R_k'"),
        (";2.5;3", "decimal point, but"),
    ],
)
def test_what_is_no_measurement_is_refused_with_its_place(tmp_path, last, message):
    with pytest.raises(ValueError, match=message):
        assert_clean(saved(tmp_path, f"n;R;é S\n1;1,5;2\n2;2;3\n3;3;5\n{last}\n"))


def test_columns_are_picked_by_name_alone(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="not clear which column is 'R'"):
        assert_clean(path := saved(tmp_path, "R (MPa);R (psi);é S\n1;2;3\n"))
    with pytest.raises(TypeError, match="names of the columns"):
        ImpreciseDistribution.FromSample(path, [ot.NormalFactory()])
    monkeypatch.setattr(files, "MAX_FILE_SIZE", 10)
    with pytest.raises(ValueError, match="passes the limit"):
        assert_clean(path)


def test_a_data_frame():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"é s ": S, "note": list("abcde"), "R": [*R, np.nan]})
    assert_clean(frame)
    assert_clean(frame.convert_dtypes())
    assert_clean(frame.assign(R=["31,25", "29,4", " 33", "30,1", None]))
    with pytest.raises(ValueError, match="row 4, column 'R': '<LOD'"):
        assert_clean(frame.assign(R=[1, 2, "<LOD", 4, 5]))
    with pytest.raises(ValueError, match="labelled 'count'"):
        assert_clean(frame.describe())


def test_a_workbook(tmp_path):
    table = [["Essais"], [], ["n", "R", "é S"], [1, "31,25", 15.5], *ROWS[1:]]
    assert_clean(workbook(tmp_path, [["notes"]], table))
    assert_clean(workbook(tmp_path, [["R"], *zip(R)], [["é S"], *zip(S)]))
    for sheets, message in (
        ([table, table], "all have these columns"),
        ([[*table, [None, "=AVERAGE(B4:B7)"]]], "row 9, column 'R'.*sums up its own column"),
        ([[*table, [None, "=B4*2"]]], "never saved"),
        ([[*table, [None, datetime.date(2020, 5, 3)]]], "2020-05-03.* is not a number"),
    ):
        with pytest.raises(ValueError, match=message):
            assert_clean(workbook(tmp_path, *sheets))
    (path := tmp_path / "data.xlsx").write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        assert_clean(path)


def test_an_external_model_reads_a_workbook_too(tmp_path):
    model = ExternalFunction(["a"], ["g"], tmp_path / "calls")
    with pytest.raises((PendingCalls, RuntimeError)):
        model([[1.5], [2.5]])
    model.importFromCSVFile(workbook(tmp_path, [["a", "g"], [2.5, 7], [1.5, "failed"]]))
    assert np.ravel(model.getOutputSample()).tolist() == [7]
    with pytest.raises(ValueError, match="overwrite=True"):
        model.importFromCSVFile(path := saved(tmp_path, "a,g\n2.5,0.7\n"))
    model.importFromCSVFile(path, overwrite=True)
    assert model([2.5]) == [0.7] == ExternalFunction(["a"], ["g"], tmp_path / "calls")([2.5])


def test_the_decimal_mark_and_the_encoding_can_be_given(tmp_path):
    path = saved(tmp_path, "强度\n1.250\n1.310\n1.275\n", "gbk")
    factories, given = {"强度": ot.NormalFactory()}, {"decimal": ".", "encoding": "gbk"}
    clean = ImpreciseDistribution.FromSample({"强度": [1.25, 1.31, 1.275]}, factories)
    assert repr(ImpreciseDistribution.FromSample(path, factories, **given)) == repr(clean)
    with pytest.raises(TypeError, match="for a file"):
        ImpreciseDistribution.FromSample({"强度": R}, factories, **given)
    model = ExternalFunction(["a"], ["强度"], tmp_path / "calls")
    with pytest.raises((PendingCalls, RuntimeError)):
        model([[1.25]])
    model.importFromCSVFile(saved(tmp_path, "a;强度\n1.250;2.500\n", "gbk"), **given)
    assert model([1.25]) == [2.5]


def test_a_lone_column_needs_its_name_only_under_a_title(tmp_path):
    clean = ProbabilityBox.FromSample([8, 0, 5], (0, 9))._core
    for text, encoding in (("µ\r\n8\r\n0\r\n5", "cp1252"), ("σ,\n8,\n0,\n5,\n", "utf-8")):
        assert ProbabilityBox.FromSample(saved(tmp_path, text, encoding), (0, 9))._core == clean
    path = saved(tmp_path, "Tests\n\nload\n8\n0\n5\n")
    with pytest.raises(ValueError, match="If 'Tests' is a title, say which column"):
        ProbabilityBox.FromSample(path, (0, 9))
    assert ProbabilityBox.FromSample(path, (0, 9), column="load")._core == clean
    with pytest.raises(ValueError, match="data.csv: it is empty"):
        ProbabilityBox.FromSample(saved(tmp_path, ""), (0, 9))

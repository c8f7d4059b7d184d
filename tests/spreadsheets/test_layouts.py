"""Files in the layouts of gauges, loggers, test machines and solvers. The numbers are made up."""

import io
import zipfile

import pytest

from otniss.spreadsheets import files
from otniss.spreadsheets.reading import Dialect, read_measurements

VALUES = [4.5, 5.25, 6.0]
LAYOUTS = {
    "gauge": (
        "peak_va",
        "# Annual peaks\n#\n# peak_va   Discharge, in cfs\n" + "# remark\n" * 120
        + "agency_cd\tsite_no\tpeak_dt\tpeak_va\tpeak_cd\n"
        "USGS\t01\t1931-04-00\t4.5\t\nUSGS\t01\t1932-05-13\t5.25\t2,6\nUSGS\t01\t1933-04-21\t6\t\n",
    ),
    "logger": (
        "Wind",
        '"TOA5","Mast","CR1000"\n"TIMESTAMP","RECORD","Wind"\n"TS","RN","m/s"\n'
        '"2020-01-01 00:10",0,4.5\n"2020-01-01 00:20",1,"NAN"\n"2020-01-01 00:30",2,5.25\n'
        '"2020-01-01 00:40",3,6\n',
    ),
    "test machine": (
        "Load",
        'Specimen label,"B1"\nLoad,"100 kN cell"\n\nTime,Extension,Load,\n(s),(mm),(kN),\n'
        '"0.0","0.1","4.5",\n"0.1","0.2","5.25",\n"0.2","0.3","6",\nEnd of test\n',
    ),
    "German test machine": ("Kraft", "Nr;Kraft\n;N/mm²\n1;4,5;\n2;5,25;\n3;6;\n"),
    "solver's listing": (
        "g",
        " *** RESULTS ***\n R S t (s) g umax\n --- --- --- --- ---\n 1 5 12 0.45D+01 3.1\n"
        " R S t (s) g umax\n 2 5 12 0.525D+01 3.1\n 3 5 12 0.6D+01 3.1\n",
    ),
    "solver's probe": ("p", "# Probe 0 (0 0 1)\n# Time p\n0.1 4.5\n# restart\n0.2 5.25\n0.3 6\n"),
    "title that names a column": ("fc", "fc\ncore,fc\n1,4.5\n2,5.25\n3,6\n"),
    "the same from a spreadsheet": ("fc", "fc;\ncore;fc\n1;4,5\n2;5,25\n3;6\n"),
    "gaps in another column": ("fc", "age,fc\n7,4.5\n14,\n21,NA\n28,5.25\n90,NA\nNA,6\n"),
    "labels with a hash": ("fc", "core,fc\n#1,4.5\n#2,5.25\n#3,6\n"),
    "a statistic's code in every row": ("h", "kind,h\nmax,4.5\nmax,5.25\nmax,6\n"),
    "a note of two lines": ("fc", 'fc,note\n4.5,"cracked\nbefore"\n5.25,\n6,\n'),
}  # fmt: skip


def read(tmp_path, name, text, written="utf-8", **dialect):
    (path := tmp_path / "table").write_bytes(text.encode(written) if written else text)
    [(values, _)] = read_measurements(path, [name], Dialect(**dialect))
    return values.tolist()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_is_read(tmp_path, layout):
    assert read(tmp_path, *LAYOUTS[layout]) == VALUES


@pytest.mark.parametrize(
    "text, message",
    [
        ("R S peak time g umax\n4.5 5 12 -0.5 3.1\n", "row 2 has fewer cells than the header"),
        ("n,g,note\n1,2,a\n3,b\n4,5,c\n", "row 3 has fewer cells"),
        ('g,note\n1,"6 core\n2,ok\n3,core"\n4,ok\n', "row 2 opens a quotation"),
        ("n,g\n1,2\n#2,3\n3,4\n", "row 3 starts with '#' and others do not"),
        ("g n\n1 2\n# 2 3\n3 4\n", "row 3 starts with '#'"),
        ("g\n1.250\n1.310\n1.275\n", 'row 2.*decimal="."'),
        ("n;g\n1;1.250\n2;1.310\n3;1,27\n", 'row 2.*decimal="."'),
        ("n\tg\n5s\t8s\nA1\t3\n", "row 2, column 'g': '8s' is not a number"),
        ("n,g\nA1,broken\nA2,3\n", "row 2, column 'g'"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_row(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, "g", text)


def test_the_decimal_mark_can_be_given(tmp_path):
    assert read(tmp_path, "g", "g\n1.250\n1.310\n", decimal=".") == [1.25, 1.31]
    assert read(tmp_path, "g", "g\n1.250\n1.310\n", decimal=",") == [1250, 1310]
    with pytest.raises(ValueError, match="row 3.*no number with decimal=','"):
        read(tmp_path, "g", "g\n1.250\n1.31\n", decimal=",")
    with pytest.raises(ValueError, match="decimal must be"):
        Dialect(";")


@pytest.mark.parametrize(
    "encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]
)
@pytest.mark.parametrize("name", ["R", "µ", "à", "°C", "coût €", "Maß (N/mm²)", "σ (MPa)", "强度"])
def test_a_short_file_is_read_in_any_usual_encoding(tmp_path, name, encoding):
    if encoding == "cp1252":
        name = name.encode(encoding, "replace").decode(encoding)
    for values in ([8, 0, 5], [26.5, 0.7, 93.5], [-1.5, -2.25, -0.5]):
        for end in ("", "\r\n"):  # An even number of bytes may also be UTF-16.
            text = "\r\n".join([name, *map(str, values)]) + end
            assert read(tmp_path, name, text, encoding) == values
            assert read(tmp_path, name, text + " ", encoding) == values


def test_utf_8_is_never_read_as_cp1252(tmp_path):
    """That would garble a typeset minus, and could hide a label that marks a summary."""
    assert read(tmp_path, "load", "# ---- lab ----\nload\n1,1\n0,6\n−8,5\n") == [1.1, 0.6, -8.5]
    with pytest.raises(ValueError, match="labelled 'Médiane'"):
        read(tmp_path, "R", "σ;R\n;4,5\n;6\n;7\nMédiane;6\n")


@pytest.mark.parametrize("encoding", ["gbk", "cp1251", "shift_jis"])
def test_notes_in_another_encoding_do_not_matter(tmp_path, encoding):
    assert read(tmp_path, "g", "g;note\n4,5;Да…\n5,25;\n6;Нет\n", encoding) == VALUES


@pytest.mark.parametrize("name, encoding", [("强度", "gbk"), ("Прочность", "cp1251")])
def test_the_encoding_can_be_given(tmp_path, name, encoding):
    text = f"n;{name}\n1;4,5\n2;5,25\n3;6\n"
    with pytest.raises(ValueError, match="encoding="):
        read(tmp_path, name, text, encoding)
    with pytest.raises(ValueError, match="row 1 is not utf-8 text"):
        read(tmp_path, name, text, encoding, encoding="utf-8")
    assert read(tmp_path, name, text, encoding, encoding=encoding) == VALUES
    with pytest.raises(ValueError, match="encoding must name one"):
        Dialect(encoding="base64")


def workbook(formula):
    """With the value that a spreadsheet would have saved."""
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["n", "fc"], [1, 4.5], [2, 5.25], [None, formula]]:
        book.active.append(row)
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(saved := io.BytesIO(), "w") as new:
        for name in old.namelist():
            xml = old.read(name).replace(b"<v></v>", b"<v>6</v>")
            new.writestr(name, xml.replace(b"<v />", b"<v>6</v>").replace(b"<v/>", b"<v>6</v>"))
    return saved.getvalue()


@pytest.mark.parametrize(
    "formula",
    [
        "=SUBTOTAL(1, B2:B3)",
        "=AVERAGE(Table1[fc])",
        "=ROUND(AVERAGE(strengths), 1)",
        "=(B2+B3)/2",
        "=MAX(A:B)",
        "=_xlfn.PERCENTILE.INC(Sheet!$A$2:$C$3, 0.05)",
    ],
)
def test_a_formula_that_sums_up_its_column_is_refused(tmp_path, formula):
    with pytest.raises(ValueError, match="row 4.*sums up its own column"):
        read(tmp_path, "fc", workbook(formula), None)


@pytest.mark.parametrize(
    "formula", ["=C4/area", "=AVERAGE(C4:E4)", "=AVERAGE(raw!B2:B4)", "=MAX(Table1[@[a]:[b]])"]
)
def test_a_formula_for_one_specimen_is_a_measurement(tmp_path, formula):
    assert read(tmp_path, "fc", workbook(formula), None) == VALUES


def test_too_many_cells_are_refused_before_any_is_parsed(tmp_path, monkeypatch):
    data = workbook(6)
    monkeypatch.setattr(files, "MAX_CELLS", 6)
    monkeypatch.setattr(files, "_parse_sheets", None)
    with pytest.raises(ValueError, match="passes the limit of 6 cells"):
        read(tmp_path, "fc", data, None)

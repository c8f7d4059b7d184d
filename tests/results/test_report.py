"""Tables with named rows, and the HTML report."""

import csv
import html
import importlib.util
import itertools
import json
import os
import re
import shutil
import subprocess

import numpy as np
import openturns as ot
import pytest

import otniss
from otniss.usecases import ToyCase
from tests import open_families as cases
from tests import oracles
from tests.oracles import event_of, joint
from tests.support import LINES, MONTE_CARLO, doubts_expected, ends, run, solve, words_of

SCRIPT, FORMULA = '"><img src=x onerror="document.title=1">$x_^$', "=1+1;@é"


@pytest.fixture(scope="module")
def result():
    ot.RandomGenerator.SetSeed(0)
    inputs, model = (
        joint(**{SCRIPT: ot.Normal(), FORMULA: ot.Normal()}),
        ot.SymbolicFunction(["a", "b"], ["4 - a - b"]),
    )
    model.setOutputDescription([SCRIPT])
    rivals = otniss.Alternatives({"-2+3": ot.Normal(), SCRIPT: ot.Gumbel(0.5, 0.0)})
    box = otniss.ImpreciseDistribution(inputs, {f"{SCRIPT}.mu": (0, 0.5), FORMULA: rivals})
    return run(LINES, event_of(model, inputs), box, 256)


def test_tables_keep_their_row_names_and_make_no_formula(result, tmp_path):
    names = list(result.getImpreciseDistribution().getParameterDescription())
    for table, rows in (
        (result.getBoundsTable(), ["lower", "upper"]),
        (result.getIndicesTable(), names),
        (result.getLearningTable(), names),
    ):
        table.exportToCSVFile(path := tmp_path / "table.csv", ";", ",")
        _, *cells = csv.reader(path.read_text("utf-8-sig").splitlines(), delimiter=";")
        assert sorted(row[0].replace("'", "") for row in cells) == sorted(rows)
        assert float(cells[1][2].replace(",", ".")) == table.getSample()[1, 1]
        assert not re.search(r'(^|[;,])"?([=+@]|-2\+)', path.read_text("utf-8-sig"), re.MULTILINE)
    pytest.importorskip("pandas")
    assert result.getBoundsTable().asDataFrame().loc["upper", "value"] == float(
        result.getUpperBound()
    )
    assert (
        result.getIndicesTable().asDataFrame().loc[names[1], "total"]
        == result.getTotalOrderIndices()[1]
    )
    assert result.getLearningTable().asDataFrame().loc[names[1], "pinned_at"] == "-2+3"


def report(result, tmp_path, **settings):
    pytest.importorskip("matplotlib")
    result.exportReport(tmp_path / "report.html", **settings)
    return (tmp_path / "report.html").read_text("utf-8")


def test_a_browser_shows_the_report_with_names_as_text(result, tmp_path):
    text = report(result, tmp_path, target=1e-4)
    assert (
        "4 - a - b" in text
        and "does NOT meet" in text
        and not re.search(r'(src|href)="(?!data:)', text)
    )
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        assert not os.environ.get("OTNISS_NEEDS_BROWSER")
        pytest.skip("no browser")
    probe = """<iframe src="report.html" onload="const d = this.contentDocument;
        document.body.textContent = JSON.stringify({title: d.title, text: d.body.innerText,
        widths: [...d.images].map(i => i.naturalWidth)})"></iframe>"""
    (tmp_path / "probe.html").write_text(probe)
    flags = "headless", "no-sandbox", "disable-gpu", "allow-file-access-from-files", "dump-dom"
    flags += "disable-background-networking", f"user-data-dir={tmp_path / 'profile'}"
    command = [browser, *(f"--{flag}" for flag in flags), (tmp_path / "probe.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown, re.DOTALL)[1]))
    assert len(seen["widths"]) == 7 and min(seen["widths"]) > 200
    assert SCRIPT in seen["title"] and FORMULA in seen["text"]
    assert (
        f"{result.getCallsNumber():,} model calls" in seen["text"]
        and ot.__version__ in seen["text"]
    )


@doubts_expected
def test_warnings_come_first_and_every_kind_of_result_has_a_report(tmp_path):
    text = report(solve(MONTE_CARLO, cases.rival_loads(), 50), tmp_path)
    assert re.findall("<h2>(.*?)</h2>", text)[:2] == ["Warnings", "Bounds"]
    free = solve(
        LINES, cases.free_load(**{"R.mu": (10, 11)}), 128, Kriging=otniss.AdaptiveKriging()
    )
    text = report(free, tmp_path, target=0.1)
    assert "random-set" in text and "meets the target" in text and "predicted from" in text
    box = otniss.ImpreciseDistribution.FromSample(np.arange(9.0), ot.NormalFactory(), 0.9)
    moments = run(otniss.ImpreciseMomentSimulation, ot.SymbolicFunction(["x"], ["x"]), box, 500)
    moments.save(tmp_path / "moments")
    text = report(otniss.load(tmp_path / "moments"), tmp_path)
    assert "from 9 measurements" in text and "confidence of 90 %" in words_of(text)


def test_without_matplotlib_it_has_no_figures_and_says_so(result, tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.warns(UserWarning, match="no figures"):
        result.exportReport(tmp_path / "report.html")
    assert "Matplotlib is missing" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(FileNotFoundError, match="folder"):
        result.exportReport(tmp_path / "none" / "report.html")


@pytest.mark.parametrize("target", [3.8, 95, -1e-4])
@doubts_expected
def test_a_target_that_is_no_probability_is_refused(target, tmp_path):
    plain, free = (
        solve(LINES, oracles.linear(), 16),
        solve(LINES, cases.free_load(**{"R.mu": (10.25, 10.75)}), 16),
    )
    moments = run(otniss.ImpreciseMomentSimulation, ToyCase(1).model, ToyCase(1).box)
    for result in (plain, free, moments.getCDF(0.9)):
        with pytest.raises(ValueError, match="target must be a probability"):
            result.exportReport(tmp_path / "report.html", target=target)
        with pytest.raises(ValueError, match="target must be a probability"):
            result.drawBounds(target=target)
    with pytest.raises(ValueError, match="target must be a probability"):
        plain.computeDesign("R.mu", target)
    with pytest.raises(ValueError, match="limit must be a probability"):
        plain.getBeliefPlausibility(target)
    assert not list(tmp_path.iterdir())
    assert "target" in moments.getMean().drawBounds(target=target).getGraph(0, 0).getLegends()


@doubts_expected
def test_a_target_that_is_met_with_warnings_says_so(tmp_path):
    result = solve(LINES, oracles.linear(), MaximumCallsNumber=300)
    result.exportReport(tmp_path / "report.html", target=1e-2)
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "meets the target of 0.01" in text and "But the result has warnings" in text
    assert "Not proven" in text


def test_a_report_is_drawn_without_latex(result, tmp_path):
    with pytest.importorskip("matplotlib").rc_context({"text.usetex": True}):
        result.exportReport(tmp_path / "report.html")
    assert "data:image/svg" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_report_opens_with_the_users_text_and_then_the_verdict(result, tmp_path):
    words = {"title": SCRIPT, "author": "A & B <office>", "notes": "first line\n<b>1e-3</b> $x$"}
    text = report(result, tmp_path, target=otniss.ReliabilityIndex(3.8), **words)
    head = text[text.index("<h1>") : text.index("<h2>")]
    assert all(html.escape(word) in head for word in words.values()) and "<b>" not in head
    assert re.search(r"\d{4}-\d\d-\d\d", head) and "β = 3.80" in text
    assert re.findall("<h2>(.*?)</h2>", text) == [
        "Verdict",
        "Bounds",
        "What governs failure",
        "What is worth learning",
        "Inputs and assumptions",
        "Checks",
        "Method and versions",
    ]
    shown = re.sub(r'src="data:[^"]*"|<span style="white-space:nowrap">.*?</span>', "", text)
    assert not re.search(r"\de-\d", shown[shown.index("<h2>") :])  # A line could end at the sign.
    assert not re.search(r"\d %|R\.mu = \d", shown[shown.index("<h2>") : shown.index("<figure")])


def test_a_report_is_no_pdf(result, tmp_path):
    for name in ("report.pdf", "report.DOCX"):
        with pytest.raises(ValueError, match="report.html, open that in a browser, and print"):
            result.exportReport(tmp_path / name)
    with pytest.raises(TypeError, match="title must be a text"):
        result.exportReport(tmp_path / "report.html", 1e-4, {"R.mu": 1})
    assert not list(tmp_path.iterdir())


def test_a_report_of_moments_refuses_what_needs_one_quantity(tmp_path):
    moments = run(otniss.ImpreciseMomentSimulation, ToyCase(1).model, ToyCase(1).box, 200)
    for name, value in {
        "target": 1,
        "within": {"x1.mu": 0},
        "characteristic": {"x1": 0.05},
    }.items():
        with pytest.raises(ValueError, match=name):
            moments.exportReport(tmp_path / "report.html", **{name: value})
    assert not list(tmp_path.iterdir())


def test_a_report_leaves_names_as_they_are(tmp_path):
    inputs = joint(**{"R +/- 2": ot.Normal(4, 1)})
    box = otniss.ImpreciseDistribution(inputs, {"R +/- 2.mu": (3.5, 4)})
    result = run(LINES, event_of(ot.SymbolicFunction(["r"], ["r"]), inputs), box, 256)
    text = words_of(report(result, tmp_path))
    assert "Upper bound at R +/- 2.mu = 3.5." in text and "R ± 2" not in text


def test_a_part_of_the_box_with_a_parameter_held_has_indices_and_a_report(tmp_path):
    case, held = ToyCase(1), {"x1.mu": 0.1}
    part = solve(MONTE_CARLO, case, 50_000).getResultWithin(held)
    assert "Not computed" not in str(part)
    first, second = np.array(part.getFirstOrderIndices()), np.array(part.getSecondOrderIndices())
    assert first[0] == pytest.approx(0, abs=1e-9) and second[0] == pytest.approx(0, abs=1e-9)
    # The same shares, from the estimate itself on a Gauss rule over the other parameters.
    nodes, weights = np.polynomial.legendre.leggauss(5)
    low, high = ends(case.box.getParameterRange())
    axes = [[0.1], *(low[i] + (high[i] - low[i]) * (nodes + 1) / 2 for i in (1, 2, 3))]
    values = np.reshape(part.getFunction()(list(itertools.product(*axes))), (5, 5, 5))
    masses = np.einsum("i,j,k", weights, weights, weights) / 8
    values = values - (masses * values).sum()
    for axis, others in enumerate([(1, 2), (0, 2), (0, 1)]):
        main = (masses * values).sum(axis=others) / (weights / 2)
        share = (weights / 2) @ main**2 / (masses * values**2).sum()
        assert first[axis + 1] == pytest.approx(share, abs=0.02)
    assert "Only for x1.mu = 0.1" in words_of(report(part, tmp_path))

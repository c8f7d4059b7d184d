"""The HTML report: a result's summary, with its figures, inputs and checks, on one page."""

from __future__ import annotations

import datetime
import importlib.util
import os
import platform
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Callable

import openturns as ot

from .. import _checks
from .._names import short_event
from .._version import __version__
from ..drawing import plots
from ..drawing.summary import Block, Figure, Section, page
from ..estimation.records import Record
from ..inputs import description
from .base import leave_one_out_checks
from .summaries import Summary, check_notes
from .tables import LearningTable, report_block

#: With more parameters than this, a report does not pin each one, which would take long.
MAX_PINNED = 60
#: The most inputs whose CDF is drawn.
_MAX_CDFS = 12
#: The most formulas of the model that are quoted.
_MAX_FORMULAS = 12
#: Formats that a user may expect, and that are refused with advice.
_DOCUMENT_SUFFIXES = (".pdf", ".docx", ".doc", ".odt")

_ABOUT_BOUNDS = (
    "The bounds are the least and the greatest value over everything that is assumed of the "
    "inputs. Their 95 % intervals cover the error of the simulation, and of any surrogate model. "
    "The last section explains the terms."
)
_ABOUT_PF = (
    "Pf is the failure probability. The reliability index β is the number of standard "
    "deviations that a normal variable exceeds with that probability: a greater one is safer."
)
_TERMS = [
    "An imprecise parameter is a number of an input's distribution that is not known exactly, such "
    "as its mean. R.mean is the mean of the input R. Any other ending, such as .muLog or .beta, is "
    "a parameter of the distribution as OpenTURNS names it; .beta is no reliability index.",
    "The box is the set of all the values that the imprecise parameters may have together.",
    "With measurements, the confidence limit is a value that the truth stays below with the stated "
    "confidence, given those data. Whatever has no data is taken at its worst.",
    "The best fit takes the distributions that match the data best, and the middle of each other "
    "interval. It is the answer of an analysis that leaves the imprecision out.",
    "A parameter is pinned when it is taken as known, to show what measuring it would be worth.",
    "A number after ± is one standard error of the simulation.",
]
_UNSEEN = [
    "An error in the model, or in the assumptions on the inputs, such as a wrong family of "
    "distributions or a dependence that was left out.",
    "A failure region that no simulated point reached. A narrow or curved one is missed more "
    "easily than a flat one.",
    "An extreme that the search over the parameters passed by. The search is global, but not "
    "exhaustive.",
]
_UNSEEN_BY_KRIGING = "A sharp change of the model between the points at which it was called."


@dataclass
class Report:
    """What a result puts in its report. The rest comes from the record of its summary."""

    title: str
    summary: Summary
    verdict: list[Block] = field(default_factory=list)
    bound_figures: list[Figure] = field(default_factory=list)
    design_values: list[Block] = field(default_factory=list)
    importance_figures: list[Figure] = field(default_factory=list)
    learning_tables: list[Block] = field(default_factory=list)
    learning_figures: list[Figure] = field(default_factory=list)
    lifetime_figures: list[Figure] = field(default_factory=list)

    def add_learning_table(self, table: LearningTable) -> None:
        caption = "How far the bounds close in if one parameter is found to be at its centre."
        self.learning_tables.append(report_block(table))
        self.learning_figures.append(Figure(caption, table.draw()))


def export(
    build: Callable[[], Report],
    path: str | os.PathLike,
    title: str | None,
    author: str | None,
    notes: str | None,
) -> None:
    """Write the report that `build` makes. Any TrustWarning it raises goes on the page."""
    _check_arguments(path, title, author, notes)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", _checks.TrustWarning)
        report = build()
    trust_warnings = []
    for warning in raised:
        if issubclass(warning.category, _checks.TrustWarning):
            trust_warnings.append(str(warning.message))
        else:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
    sections = _sections(report, trust_warnings)
    if importlib.util.find_spec("matplotlib") is None:
        _checks.warn("the report has no figures: install the extra 'plot'", UserWarning)
        missing = Block("", notes=["Figures are left out, as Matplotlib is missing."])
        sections = [section._replace(figures=()) for section in sections]
        sections[-1] = sections[-1]._replace(blocks=[*sections[-1].blocks, missing])
    today = datetime.date.today().isoformat()
    byline = f"{author}, {today}" if author else today
    Path(path).write_text(page(title or report.title, byline, notes, sections), encoding="utf-8")


def _check_arguments(path: str | os.PathLike, title: object, author: object, notes: object) -> None:
    if (suffix := Path(path).suffix.lower()) in _DOCUMENT_SUFFIXES:
        raise ValueError(
            f"the report is an HTML page, so it cannot be written as {suffix}: write it to "
            f"{Path(path).with_suffix('.html').name}, open that in a browser, and print the page "
            "to PDF"
        )
    if not Path(path).parent.is_dir():
        raise FileNotFoundError(f"cannot write {os.fspath(path)}: its folder does not exist")
    for name, text in {"title": title, "author": author, "notes": notes}.items():
        if not isinstance(text, (str, type(None))):
            raise TypeError(f"{name} must be a text, got {type(text).__name__}")


def _sections(report: Report, trust_warnings: list[str]) -> list[Section]:
    summary = report.summary
    record = summary.record
    bounds = [summary.bounds, *summary.breakdown, Block("", notes=[_ABOUT_BOUNDS])]
    governing = summary.governing + report.design_values
    learning = report.learning_tables + summary.indices
    inputs = [_model_block(record), *description.blocks(record.inputs)]
    observed_title = "Over time" if "times" in record.subject else "What was observed"
    terms = [_ABOUT_PF, *_TERMS] if "event" in record.subject else _TERMS
    method = [summary.run_block(checks=[]), _versions_block(record), Block("Terms", notes=terms)]
    return [
        Section("Verdict", report.verdict),
        Section("Warnings", _warning_blocks(summary, trust_warnings)),
        Section("Bounds", bounds, report.bound_figures),
        Section("What governs failure", governing, report.importance_figures),
        Section("What is worth learning", learning, report.learning_figures),
        Section("Inputs and assumptions", inputs, _input_figures(record)),
        Section(observed_title, summary.observed, report.lifetime_figures),
        Section("Checks", _check_blocks(summary), _surrogate_figures(record)),
        Section("Method and versions", method),
    ]


def _warning_blocks(summary: Summary, trust_warnings: list[str]) -> list[Block]:
    """The summary's warnings, then any others that a table or a figure has raised."""
    stated = set(summary.warnings).union(*(block.warnings for block in summary.blocks()))
    blocks = summary.warning_blocks(title="")
    if others := [text for text in dict.fromkeys(trust_warnings) if text not in stated]:
        blocks.append(Block("About the tables and figures", warnings=others))
    return blocks


def _model_block(record: Record) -> Block:
    event = record.subject.get("event")
    formulas = list(dict.fromkeys(record.run.formulas))
    notes = [f"The event is: {short_event(event)}."] if event else []
    if len(formulas) > 1 and "condition" in record.subject:
        notes.append("The event's model comes first, then the condition's.")
    notes += [f"The model is {formula}." for formula in formulas[:_MAX_FORMULAS]]
    if len(formulas) > _MAX_FORMULAS:
        notes.append(f"It has {len(formulas) - _MAX_FORMULAS:,} more formulas.")
    if not formulas and not event:
        notes.append(f"The outputs are: {', '.join(record.subject['outputs'])}.")
    return Block("Event and model" if event else "Model", notes=notes)


def _input_figures(record: Record) -> list[Figure]:
    """The CDFs of the imprecise inputs. Those with data come first, in case there are too many."""
    inputs = record.inputs
    imprecise = {
        i for group in inputs.structure.groups if group.parameters for i in group.variables
    }
    drawn = (imprecise | set(inputs.cells)) - set(inputs.structure.constants)
    ordered = sorted(drawn, key=lambda i: (inputs.variables[i] not in inputs.data, i))
    figures = []
    for index in ordered[:_MAX_CDFS]:
        name = inputs.variables[index]
        caption = f"The distributions that {name} may have"
        caption += ", with its data." if name in inputs.data else "."
        figures.append(Figure(caption, description.cdf_graph(inputs, index)))
    return figures


def _check_blocks(summary: Summary) -> list[Block]:
    record = summary.record
    outcome = "See the warnings." if summary.warnings else "Neither bound got a warning."
    made = [
        f"The simulation {'converged' if record.converged else 'did NOT converge'}.",
        "Each bound was checked for the number of independent samples near it, and for a few "
        f"weights that dominate it. {outcome}",
        *check_notes(record),
    ]
    unseen = [*_UNSEEN, _UNSEEN_BY_KRIGING] if record.kriging.used else _UNSEEN
    return [
        Block("Checks that were made", notes=made),
        Block("What can still go unseen", notes=unseen),
    ]


def _surrogate_figures(record: Record) -> list[Figure]:
    if not (checks := leave_one_out_checks(record.kriging)):
        return []
    return [Figure("Each model call, predicted from the others.", plots.leave_one_out(checks))]


def _versions_block(record: Record) -> Block:
    now = f"otniss {__version__}, OpenTURNS {ot.__version__}, Python {platform.python_version()}"
    rows = [
        ["computed with", record.run.versions],
        ["random streams", ", ".join(record.run.streams)],
        ["report written", f"with {now}"],
    ]
    return Block("Versions", [], rows)

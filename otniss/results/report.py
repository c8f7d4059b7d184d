"""A result as one HTML file for a checker."""

from __future__ import annotations

import datetime
import importlib.util
import inspect
import os
import platform
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import openturns as ot

from .. import _checks
from .._names import short_event
from .._version import __version__
from ..drawing import summary
from ..drawing.summary import Figure, Heading, Section, page
from ..estimation.records import Record
from ..estimation.targets import Target
from ..inputs import description
from ..inputs.description import cdf_graph
from ..model.control import shown_if_slow
from .base import left_out_graphs
from .learning_tables import LearningTable
from .summaries import search_notes

#: The inputs whose CDF is drawn; and the parameters beyond which pinning each would take long.
_MOST_DRAWN, MOST_PINNED = 12, 60
_MOST_FORMULAS = 12
_READING = (
    "The bounds are the least and the greatest value over everything that is assumed of the "
    "inputs. Their 95 % intervals cover the error of the simulation, and of any surrogate model. "
    "The last section explains the terms."
)
_BETA = "β"
_TERMS = [
    f"Pf is the failure probability. The reliability index {_BETA} is the number of standard "
    "deviations that a normal variable exceeds with that probability: a greater one is safer.",
    "An imprecise parameter is a number of an input's distribution that is not known exactly, such "
    "as its mean. R.mean is the mean of the input R. Any other ending, such as .muLog or .beta, is "
    "a parameter of the distribution as OpenTURNS names it; .beta is no reliability index.",
    "The box is the set of all the values that the imprecise parameters may have together.",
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
#: How the lines of a summary begin that are no sentences.
_CLAUSES = ("reliability index from", "upper bound at", "lower bound at", "best fit at")
_NO_PAGES = (".pdf", ".docx", ".doc", ".odt")


class Findings(NamedTuple):
    """What a kind of result adds to its summary: figures of its bounds, and what to learn."""

    bounds: list[Figure]
    lessons: list[summary.Block] = []
    rankings: list[Figure] = []
    lifetime: list[Figure] = []


def _assumed(record: Record) -> Iterator[Figure]:
    inputs = record.inputs
    vague = {v for g in inputs.structure.groups if g.parameters for v in g.variables}
    drawn = (vague | set(inputs.cells)) - set(inputs.structure.constants)
    # Those with data come first, in case there are too many.
    for index in sorted(drawn, key=lambda i: (inputs.variables[i] not in inputs.data, i))[
        :_MOST_DRAWN
    ]:
        name = inputs.variables[index]
        caption = f"The distributions that {name} may have" + ", with its data" * (
            name in inputs.data
        )
        yield Figure(f"{caption}.", cdf_graph(inputs, index))


def _checks_made(record: Record, warned: bool) -> list[summary.Block]:
    made = [
        f"The simulation {'converged' if record.converged else 'did NOT converge'}.",
        "Each bound was checked for the number of independent samples near it, and for a few "
        "weights that dominate it. "
        f"{'See the warnings.' if warned else 'Neither bound got a warning.'}",
        *search_notes(record),
    ]
    unseen = _UNSEEN + [_UNSEEN_BY_KRIGING] * record.kriging.used
    return [
        summary.Block("Checks that were made", notes=made),
        summary.Block("What can still go unseen", notes=unseen),
    ]


def _surrogate(record: Record) -> list[Figure]:
    if not any(validation["score"] is not None for validation in record.kriging.validations):
        return []
    return [Figure("Each model call, predicted from the others.", left_out_graphs(record))]


def _subject(record: Record) -> summary.Block:
    event, formulas = record.subject.get("event"), list(dict.fromkeys(record.run.formulas))
    condition = record.subject.get("condition")
    notes = [f"The event is: {short_event(event)}."] if event else []
    notes += ["The event's model comes first, then the condition's."] * (
        len(formulas) > 1 and bool(condition)
    )
    notes += [f"The model is {formula}." for formula in formulas[:_MOST_FORMULAS]]
    if len(formulas) > _MOST_FORMULAS:
        notes.append(f"It has {len(formulas) - _MOST_FORMULAS:,} more formulas.")
    notes += ["The model is code, which a result does not hold."] * (not formulas)
    return summary.Block("Event and model" if event else "Model", notes=notes)


def _provenance(record: Record) -> summary.Block:
    now = f"otniss {__version__}, OpenTURNS {ot.__version__}, Python {platform.python_version()}"
    rows = [
        ["computed with", record.run.versions],
        ["random streams", ", ".join(record.run.streams)],
        ["report written", f"with {now}"],
    ]
    return summary.Block("Versions", [], rows)


def _terms(record: Record) -> summary.Block:
    return summary.Block("Terms", notes=_TERMS["event" not in record.subject :])


class Reported(summary.Summarised):
    def __init_subclass__(cls) -> None:
        """Any query of a result may be the one that first finds its bounds or its indices."""
        for name, query in list(vars(cls).items()):
            if inspect.isfunction(query) and (name == "_blocks" or not name.startswith("_")):
                setattr(cls, name, shown_if_slow(query))

    def _reported(self) -> tuple[Record, str]:
        """With the title."""
        raise NotImplementedError

    def _findings(self, target: Target | None) -> Findings:
        raise NotImplementedError

    def _verdict(self, target: Target) -> summary.Block:
        raise NotImplementedError

    def getResultWithin(self, within: Any) -> Any:
        raise NotImplementedError

    @shown_if_slow
    def exportReport(
        self,
        path: str | os.PathLike,
        target: Target | None = None,
        title: str | None = None,
        author: str | None = None,
        notes: str | None = None,
        within: Any = None,
        characteristic: Mapping[str, float] | None = None,
    ) -> None:
        """Write a report for a client or a checker, as one HTML file that prints on A4.

        It has the verdict and any warnings; then the bounds, what governs failure, what is worth
        learning, the inputs, the checks, and the method. Its figures need Matplotlib.

        Parameters
        ----------
        path : path
            For a PDF, open this file in a browser and print it.
        target : float or :class:`ReliabilityIndex`, optional
            The greatest value that is acceptable. The report has :meth:`getVerdict`, and draws it.
        title, author, notes : str, optional
            They head the report as plain text. The notes keep their line breaks.
        within : mapping, :class:`openturns.Interval` or :class:`Bound`, optional
            Report on a part of the box alone, such as a design; see :meth:`getBounds`.
        characteristic : mapping, optional
            Add partial factors, as in :meth:`ProbabilityResult.getDesignValues`.
        """
        _check_heading(path, title=title, author=author, notes=notes)
        if within is not None:
            part = self.getResultWithin(within)
            return part.exportReport(path, target, title, author, notes, None, characteristic)
        (record, subject), drawn = self._reported(), bool(importlib.util.find_spec("matplotlib"))
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", _checks.TrustWarning)
            governing, blocks = self._governing_part(characteristic), self._blocks()
            verdict = [] if target is None else [_headed(self._verdict(target))]
            found = self._findings(target)
        sections = _sections(record, verdict, blocks + _further(raised, blocks), found, governing)
        if not drawn:
            _checks.warn("the report has no figures: install the extra 'plot'", UserWarning)
            missing = summary.Block("", notes=["Figures are left out, as Matplotlib is missing."])
            sections = [section._replace(figures=()) for section in sections]
            sections[-1] = sections[-1]._replace(blocks=[*sections[-1].blocks, missing])
        heading = Heading(
            title or subject, author or "", datetime.date.today().isoformat(), notes or ""
        )
        Path(path).write_text(page(heading, sections), encoding="utf-8")

    def _governing_part(self, characteristic: Any) -> tuple[list[summary.Block], list[Figure]]:
        if characteristic is not None:
            raise ValueError("characteristic is for a failure probability: a moment has none")
        return [], []


def _further(
    raised: list[warnings.WarningMessage], blocks: list[summary.Block]
) -> list[summary.Block]:
    """The doubts about a table or a figure, which the summary lacks."""
    said, doubts = " ".join(note for block in blocks for note in block.notes).lower(), []
    for one in raised:
        if not issubclass(one.category, _checks.TrustWarning):
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
        elif (text := str(one.message)).lower() not in said:
            doubts.append(f"{text[0].upper()}{text[1:]}")
    notes, title = list(dict.fromkeys(doubts)), "About the tables and figures"
    return [summary.Block(title, notes=notes, role="further")] * bool(notes)


def _headed(verdict: summary.Block) -> summary.Block:
    return replace(verdict, title=verdict.notes[0], notes=verdict.notes[1:])


def _check_heading(path: str | os.PathLike, **texts: Any) -> None:
    if (suffix := Path(path).suffix.lower()) in _NO_PAGES:
        raise ValueError(
            f"the report is an HTML page, so it cannot be written as {suffix}: write it to "
            f"{Path(path).with_suffix('.html').name}, open that in a browser, and print the page "
            "to PDF"
        )
    if not Path(path).parent.is_dir():
        raise FileNotFoundError(f"cannot write {os.fspath(path)}: its folder does not exist")
    for name, text in texts.items():
        if not isinstance(text, (str, type(None))):
            raise TypeError(f"{name} must be a text, got {type(text).__name__}")


def _sections(
    record: Record,
    verdict: list[summary.Block],
    blocks: list[summary.Block],
    found: Findings,
    governing: tuple[list[summary.Block], list[Figure]],
) -> list[Section]:
    def of(role: str) -> list[summary.Block]:
        return [block for block in blocks if block.role == role]

    checked = search_notes(record)
    run = [
        replace(block, notes=[n for n in block.notes if n not in checked]) for block in of("run")
    ]
    inputs = [_subject(record), *description.blocks(record.inputs)]
    sections = [
        Section("Verdict", verdict),
        Section(
            "Warnings", [*(replace(block, title="") for block in of("warnings")), *of("further")]
        ),
        Section("Bounds", [*of(""), summary.Block("", notes=[_READING])], found.bounds),
        Section("What governs failure", [*of("governing"), *governing[0]], governing[1]),
        Section("What is worth learning", [*found.lessons, *of("indices")], found.rankings),
        Section("Inputs and assumptions", inputs, [*_assumed(record)]),
        Section(
            "Over time" if "times" in record.subject else "What was observed",
            of("question"),
            found.lifetime,
        ),
        Section("Checks", _checks_made(record, bool(of("warnings"))), _surrogate(record)),
        Section("Method and versions", [*run, _provenance(record), _terms(record)]),
    ]
    return [section._replace(blocks=[*map(_for_a_reader, section.blocks)]) for section in sections]


def _for_a_reader(block: summary.Block) -> summary.Block:
    """Without the hints for a script, and with the letters that a console may lack."""

    def lettered(text: str) -> str:
        return text.replace(" (beta = ", f" ({_BETA} = ").replace(" +/- ", " ± ")

    notes = [lettered(note) for note in block.notes]
    notes = [f"{n[0].upper()}{n[1:]}." if n.startswith(_CLAUSES) else n for n in notes]
    return replace(block, rows=[[*map(lettered, row)] for row in block.rows], notes=notes, hints=[])


def lessons(table: LearningTable, others: list[Figure]) -> tuple[list[summary.Block], list[Figure]]:
    caption = "How far the bounds close in if one parameter is found to be at its centre."
    return summary.blocks_of(table), [Figure(caption, table.draw()), *others]

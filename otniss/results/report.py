"""A result as one HTML file for a checker."""

from __future__ import annotations

import datetime
import importlib.util
import inspect
import os
import platform
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import openturns as ot

from .. import _checks
from .._version import __version__
from ..drawing import summary
from ..drawing.page import Figure, Section, page
from ..estimation.record import Record
from ..estimation.targets import Target
from ..inputs import description
from ..inputs.cdf_graph import cdf_graph
from ..model.watching import shown_if_slow
from . import learned
from .learning_table import LearningTable

#: The inputs whose CDF is drawn; and the parameters beyond which pinning each would take long.
_MOST_DRAWN, MOST_PINNED = 12, 60
_READING = (
    "The bounds are the least and the greatest value over all that is assumed of the inputs below. "
    "Their intervals hold the error of the simulation, and of any surrogate. None shows a fault in "
    "those assumptions or in the model, or a region of the inputs that no point reached."
)


class Findings(NamedTuple):
    """What a kind of result adds to its summary: figures of its bounds, and what to learn."""

    bounds: list[Figure]
    lessons: list[summary.Block] = []
    rankings: list[Figure] = []


def _assumed(record: Record) -> Iterator[Figure]:
    inputs = record.inputs
    vague = {v for g in inputs.structure.groups if g.parameters for v in g.variables}
    for index in sorted((vague | set(inputs.cells)) - set(inputs.structure.constants))[
        :_MOST_DRAWN
    ]:
        yield Figure(f"What is known of {inputs.variables[index]}.", cdf_graph(inputs, index))


def _surrogate(record: Record) -> list[Figure]:
    if not any(validation["score"] is not None for validation in record.validations):
        return []
    return [Figure("Each model call, predicted from the others.", learned.left_out_graphs(record))]


def _subject(record: Record) -> summary.Block:
    event, formulas = record.subject.get("event"), dict.fromkeys(record.formulas)
    notes = [f"Failure is {event}."] * bool(event) + [
        f"The model is {formula}." for formula in formulas
    ]
    notes += ["The model is code, which a result does not hold."] * (not formulas)
    return summary.Block("Event and model" if event else "Model", notes=notes)


def _provenance(record: Record) -> summary.Block:
    now = f"otniss {__version__}, OpenTURNS {ot.__version__}, Python {platform.python_version()}"
    rows = [
        ["computed with", record.versions],
        ["random streams", ", ".join(record.streams)],
        ["report written", f"{datetime.date.today().isoformat()}, with {now}"],
    ]
    return summary.Block("Versions", [], rows)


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
        self, path: str | os.PathLike, target: Target | None = None, *, within: Any = None
    ) -> None:
        """Write one self-contained HTML file to hand to a checker.

        It has any warnings first; then the bounds, what is worth learning, the inputs and what was
        assumed of them, and the method, calls and versions. Its figures need Matplotlib.

        Parameters
        ----------
        path : path
        target : float or :class:`ReliabilityIndex`, optional
            The greatest value that is acceptable. The report has :meth:`getVerdict`, and draws it.
        within : mapping, :class:`openturns.Interval` or :class:`Bound`, optional
            Report on a part of the box alone, such as a design; see :meth:`getBounds`.
        """
        if within is not None:
            return self.getResultWithin(within).exportReport(path, target)
        if not Path(path).parent.is_dir():
            raise FileNotFoundError(f"cannot write {os.fspath(path)}: its folder does not exist")
        (record, title), drawn = self._reported(), bool(importlib.util.find_spec("matplotlib"))
        verdict = [] if target is None else [self._verdict(target)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", _checks.TrustWarning)  # The summary has them.
            blocks, found = self._blocks(), self._findings(target)

        def of(role: str) -> list[Any]:
            return [block for block in blocks if block.role == role]

        notes = [_READING] + ["Figures are left out, as Matplotlib is missing."] * (not drawn)
        sections = [
            Section("Warnings", of("warnings")),
            Section(
                "Bounds",
                [*verdict, *of(""), *of("question"), summary.Block("", notes=notes)],
                found.bounds,
            ),
            Section("What governs failure", of("governing")),
            Section("What is worth learning", [*found.lessons, *of("indices")], found.rankings),
            Section(
                "Inputs and assumptions",
                [_subject(record), *description.blocks(record.inputs)],
                [*_assumed(record)],
            ),
            Section("Method", [*of("run"), _provenance(record)], _surrogate(record)),
        ]
        if not drawn:
            _checks.warn("the report has no figures: install the extra 'plot'", UserWarning)
            sections = [section._replace(figures=()) for section in sections]
        Path(path).write_text(page(title, sections), encoding="utf-8")


def lessons(table: LearningTable, others: list[Figure]) -> tuple[list[summary.Block], list[Figure]]:
    caption = "How far the bounds close in if each one is learned to be at its centre."
    return summary.blocks_of(table), [Figure(caption, table.draw()), *others]

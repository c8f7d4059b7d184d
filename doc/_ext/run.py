"""The directive ``run``: code of the manual is run as it is built, and shown with what it prints.

The blocks of one page share their names. ``:bar:`` first runs, unseen, the blocks of "Getting
started".
"""

import contextlib
import io
import os
import re
import tempfile
import textwrap
import warnings
from pathlib import Path

import openturns as ot
from docutils import nodes
from docutils.parsers.rst import directives
from sphinx.util.docutils import SphinxDirective

import otniss


def _first_analysis(folder):
    page = Path(folder, "getting_started.rst").read_text("utf-8")
    ot.RandomGenerator.SetSeed(0)
    return textwrap.dedent(
        "".join(re.findall(r"^\.\. run::\n((?:\n|   .*\n)+)", page, re.MULTILINE))
    )


class Run(SphinxDirective):
    has_content = True
    option_spec = {"bar": directives.flag}

    def _page(self):
        """The variables of the current page, and a folder for the files that its code writes."""
        if "otniss_run" not in self.env.temp_data:
            ot.RandomGenerator.SetSeed(0)
            self.env.temp_data["otniss_run"] = (
                {"ot": ot, "otniss": otniss},
                tempfile.TemporaryDirectory(),
            )
        return self.env.temp_data["otniss_run"]

    def run(self):
        code = "\n".join(self.content)
        names, folder = self._page()
        start = os.getcwd()
        os.chdir(folder.name)
        try:
            with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
                warnings.simplefilter("error", otniss.TrustWarning)
                if "bar" in self.options:
                    with contextlib.redirect_stdout(io.StringIO()):
                        exec(_first_analysis(self.env.srcdir), names)
                exec(compile(code, f"{self.env.docname}:{self.lineno}", "exec"), names)
        finally:
            os.chdir(start)
        shown = {"python": code, "text": printed.getvalue().rstrip()}
        return [
            nodes.literal_block(text, text, language=kind) for kind, text in shown.items() if text
        ]


def setup(app):
    app.add_directive("run", Run)

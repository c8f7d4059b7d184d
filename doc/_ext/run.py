"""The directive ``run``: code of the manual is run as it is built, and shown with what it prints.

The blocks of one page share their names. ``:hide:`` shows nothing.
"""

import contextlib
import io
import os
import tempfile
import warnings

import openturns as ot
from docutils import nodes
from docutils.parsers.rst import directives
from sphinx.util.docutils import SphinxDirective

import otniss


class Run(SphinxDirective):
    has_content = True
    option_spec = {"hide": directives.flag}

    def _page(self):
        """Its names, and a folder for the files that its code writes."""
        if "otniss_run" not in self.env.temp_data:
            ot.RandomGenerator.SetSeed(0)
            self.env.temp_data["otniss_run"] = (
                {"ot": ot, "otniss": otniss},
                tempfile.TemporaryDirectory(),
            )
        return self.env.temp_data["otniss_run"]

    def run(self):
        code, (names, folder), start = "\n".join(self.content), self._page(), os.getcwd()
        os.chdir(folder.name)
        try:
            with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
                warnings.simplefilter("error", otniss.TrustWarning)
                exec(compile(code, f"{self.env.docname}:{self.lineno}", "exec"), names)
        finally:
            os.chdir(start)
        shown = {"python": code, "text": printed.getvalue().rstrip()}
        blocks = [
            nodes.literal_block(text, text, language=kind) for kind, text in shown.items() if text
        ]
        return [] if "hide" in self.options else blocks


def setup(app):
    app.add_directive("run", Run)

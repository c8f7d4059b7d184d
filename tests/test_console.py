"""What otniss prints survives a console in cp1252, as when output is redirected on Windows."""

import ast
from pathlib import Path

import otniss
from otniss.results import report

#: Texts that are never printed: they are read from users' files, or shown in graphs and reports.
NEVER_PRINTED = {
    "\u2212",
    "\ufeff",
    "([<>]=?|[≤≥])\\s*(.+)",
    "<≤",
    "β = ",
    "β",
    "α²",
    report._ABOUT_PF,
}


def test_every_text_of_the_package_has_a_code_in_cp1252():
    lost = []
    for path in Path(otniss.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            text = node.value if isinstance(node, ast.Constant) else None
            if isinstance(text, str) and id(node) not in docstrings and text not in NEVER_PRINTED:
                kept = text.encode("cp1252", "replace").decode("cp1252")
                if kept != text:
                    lost.append((path.name, node.lineno))
    assert not lost

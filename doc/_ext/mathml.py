"""Formulas as MathML, which browsers draw themselves: the manual then needs no script or
network."""

from docutils import nodes
from latex2mathml.converter import convert


def _inline(translator, node):
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block(translator, node):
    formula = convert(" ".join(node.astext().split()), display="block")
    translator.body.append(f'<div class="math-wrapper">{formula}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))

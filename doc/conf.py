"""Sphinx settings. Build with: sphinx-build -W doc doc/_build"""

import importlib.util

from sphinx_gallery.sorting import ExplicitOrder

import otniss

project = "otniss"
author = "the otniss developers"
copyright = author
release = otniss.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.mathjax", "numpydoc", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build"]
default_role = "literal"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme_options = {
    "description": "Reliability under imprecise probability, from one simulation",
    "page_width": "1150px",
    "fixed_sidebar": False,
}

sphinx_gallery_conf = {
    "examples_dirs": "../python_examples",
    "gallery_dirs": "auto_examples",
    # Persalys is not on PyPI: without it, its example is shown but not run.
    "filename_pattern": "plot_" if importlib.util.find_spec("persalys") else "plot_(?!persalys)",
    "within_subsection_order": ExplicitOrder(
        [
            f"plot_{name}.py"
            for name in ("quickstart", "aleatory_epistemic", "ten_measurements", "kriging")
        ]
        + ["*"]
    ),
    "remove_config_comments": True,
    "abort_on_example_error": True,
    "download_all_examples": False,
}

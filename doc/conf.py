"""Sphinx settings. Build with: sphinx-build -W doc doc/_build"""

import importlib.util
import sys
from pathlib import Path

import otniss

sys.path.insert(0, str(Path(__file__).with_name("_ext")))

project = "otniss"
author = "the otniss developers"
copyright = author
release = otniss.__version__

extensions = [
    "sphinx.ext.autodoc",
    "mathml",
    "numpydoc",
    "matplotlib.sphinxext.plot_directive",
    "sphinx_gallery.gen_gallery",
    "generated",
    "run",
]
exclude_patterns = ["_build"]
default_role = "literal"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False

plot_basedir = str(Path(__file__).with_name("figures"))
plot_formats = [("png", 100)]
plot_html_show_source_link = plot_html_show_formats = False

html_math_renderer = "mathml"
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["wide.css"]
html_title = f"otniss {release}"

sphinx_gallery_conf = {
    "examples_dirs": "../python_examples",
    "gallery_dirs": "auto_examples",
    # Persalys is not on PyPI: without it, its example is shown but not run.
    "filename_pattern": "plot_" if importlib.util.find_spec("persalys") else "plot_(?!persalys)",
    "within_subsection_order": "generated.gallery_order",
    "remove_config_comments": True,
    "abort_on_example_error": True,
    "download_all_examples": False,
}

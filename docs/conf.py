"""Sphinx's settings for the manual."""

import doctest
import tempfile

import control_sg

project = "control_sg"
author = "The control_sg developers"
release = version = control_sg.__version__

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
default_role = "py:obj"
html_theme = "sphinx_rtd_theme"
html_show_copyright = False

autodoc_typehints = "none"
numpydoc_show_class_members = False
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
doctest_global_cleanup = "import matplotlib.pyplot as plt; plt.close('all')"

plot_formats = [("png", 110)]
plot_html_show_formats = plot_html_show_source_link = False
# Some of the examples save a picture in the folder where they run.
plot_working_directory = tempfile.mkdtemp()

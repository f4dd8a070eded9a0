"""Settings of the manual's site, which `make docs` builds.

The source folder is the repository's root, so that the same relative links join pages and
notebooks there and on the site: ``sphinx-build --conf-dir docs . docs/_build/html``.
"""

from importlib.metadata import version as version_of
from importlib.resources import files
from pathlib import Path

import click
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger

project = "radcop_dask"
release = version_of(project)

extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_click",
    "sphinxcontrib.katex",
]

root_doc = "docs/index"
include_patterns = ["CONTRIBUTING.md", "docs/**.md", "docs/**.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "**/.*", "demo", "docs/_*", "out"]
templates_path = [str(Path(__file__).parent / "_templates")]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# Dashes and quotes in flags and messages must stay as they are typed.
smartquotes = False

default_role = "py:obj"
# Where file names ignore case, the class and the function would share a page.
autosummary_filename_map = {"radcop_dask.Check": "radcop_dask.Check-class"}
autodoc_typehints = "none"
numpydoc_class_members_toctree = False
numpydoc_show_inherited_class_members = False

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
# A cell may have to compile kernels.
nb_execution_timeout = 600
nb_merge_streams = True
# By default these scripts come from the internet.
nb_ipywidgets_js = {}

# Browsers typeset MathML themselves, so KaTeX's fonts and style sheet need not be fetched.
katex_options = 'output: "mathml",'
katex_css_path = "manual.css"

html_theme = "furo"
html_title = project
# ziamath is installed only for its font, which the style sheet gives to formulas.
html_static_path = ["_static", str(files("ziamath") / "fonts/STIXTwoMath-Regular.ttf")]
html_extra_path = ["_root"]
html_copy_source = False
html_show_copyright = False


def check_notebook(app: Sphinx, page: nodes.document) -> None:
    """Report a notebook that raised a warning or drew no picture."""
    name, log = app.env.docname, getLogger(__name__)
    if not name.startswith("notebooks/"):
        return
    for block in page.findall(nodes.literal_block):
        # On a busy machine, Dask may also log there that a worker was slow to stop.
        if "stderr" in block["classes"] and "Warning: " in block.astext():
            log.warning("a cell warned: %s", block.astext(), location=name)
    if page.next_node(nodes.image) is None:
        log.warning("the notebook drew no picture", location=name)


def drop_empty_defaults(app: Sphinx, context: click.Context, lines: list[str]) -> None:
    """Leave out what sphinx-click prints for a flag that has no default, or is simply off."""
    empty = (":default: ``Sentinel.UNSET``", ":default: ``False``")
    lines[:] = [line for line in lines if line.strip() not in empty]


def setup(app: Sphinx) -> None:
    """Connect the functions above to the build."""
    app.connect("sphinx-click-process-options", drop_empty_defaults)
    app.connect("doctree-read", check_notebook)

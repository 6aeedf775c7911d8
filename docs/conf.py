"""Sphinx settings. `make docs` builds the site into build/site, and fails on any warning."""

import logging
import shutil
from pathlib import Path

from sphinx.application import Sphinx

from bayesspec import __version__

project, release, copyright = "bayesspec", __version__, "The bayesspec developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
html_theme, html_title = "furo", "bayesspec"
html_static_path, html_css_files = ["static"], ["site.css"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
copybutton_exclude = ".gp, .go"  # prompts and outputs

for library in ("arviz", "pytensor"):  # they would announce their settings
    logging.getLogger(library).setLevel(logging.WARNING)

default_role = "literal"
autodoc_typehints, autodoc_typehints_description_target = "description", "documented_params"
napoleon_google_docstring = False  # a second pass would cut attributes at their colons again
autodoc_default_options = {"members": True, "member-order": "groupwise"}
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

# The notebooks are kept with their outputs. Sphinx reads only what lies below this folder.
nb_execution_mode = "off"
_HERE = Path(__file__).parent
shutil.rmtree(_HERE / "notebooks", ignore_errors=True)
shutil.copytree(
    _HERE.parent / "examples" / "notebooks",
    _HERE / "notebooks",
    ignore=shutil.ignore_patterns(".*"),
)


def _keep_colons_in_prose(
    app: Sphinx, what: str, name: str, member: object, options: object, lines: list[str]
) -> None:
    """Napoleon takes an attribute's words before a colon for its type. Give it an empty one."""
    if what in ("attribute", "property") and lines and lines[0]:
        lines[0] = f": {lines[0]}"


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _keep_colons_in_prose, priority=400)

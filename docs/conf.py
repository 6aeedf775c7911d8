"""Sphinx settings. `make docs` builds the site into build/site, and fails on any warning."""

from bayesspec import __version__

project, release = "bayesspec", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "inherited-members": True, "member-order": "groupwise"}

"""Sphinx settings. Build with ``sphinx-build -W docs build/html``."""

project = "odl-pixeldriven"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme_options = {"page_width": "1100px", "sidebar_width": "250px"}

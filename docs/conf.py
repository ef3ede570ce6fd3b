"""Sphinx settings."""

import surveymodels

project = "surveymodels"
release = surveymodels.__version__
copyright = "2026, the surveymodels contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
html_theme_options = {"page_width": "1150px"}

"""Sphinx settings."""

project = html_title = "jaxga"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 2
autodoc_typehints = "none"
napoleon_use_ivar = True
default_role = "literal"
smartquotes = False  # So that a quoted name can be pasted into code.

"""Sphinx settings."""

project = html_title = "jaxga"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 2
autodoc_typehints = "none"
napoleon_use_ivar = True
default_role = "literal"
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
html_static_path, html_css_files = ["_static"], ["manual.css"]
# Pages with code cells are run at each build, and show what they print and draw.
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 300, True
nb_output_stderr = "remove"  # Progress bars.
nb_merge_streams = True
smartquotes = False  # So that a quoted name can be pasted into code.

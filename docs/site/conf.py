"""Sphinx's settings."""

import pmpg_ufl

project, release = "pmpg_ufl", pmpg_ufl.__version__
extensions = ["myst_parser", "sphinx_copybutton", "docs.site.extension"]
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
python_maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"
# Quotes in the reference are those of Python strings.
smartquotes = False
copybutton_exclude = ".gp, .go"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "paths"
html_static_path, html_css_files = ["static"], ["site.css"]
html_show_copyright = html_show_sourcelink = False
# A browser cannot fetch the excerpts of search results from files on the disk.
html_show_search_summary = False

"""Sphinx configuration."""

project = "unbiased-loo"
author = copyright = "The unbiased-loo developers"
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build", "jupyter_execute", "**/.ipynb_checkpoints"]
html_theme = "sphinx_book_theme"
html_theme_options = {"navbar_persistent": []}  # the sidebar has the search box
html_title = project
html_static_path = ["_static"]
html_css_files = ["manual.css"]
default_role = "py:obj"

autodoc_typehints = "none"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks
numpydoc_show_class_members = False

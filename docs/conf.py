"""Sphinx's settings. The top of the clone is its source folder, so that it finds the notebooks."""

import distcde

project, version = "distcde", distcde.__version__
copyright = "the distcde developers"

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst", "notebooks/*"]
# Sphinx would otherwise walk through every file of the environments.
exclude_patterns = [".*", "site", "benchmarks"]
myst_heading_anchors = 3

# The tutorial and the guide run on each build. The notebooks take longer, and keep their outputs.
nb_execution_mode = "force"
nb_execution_excludepatterns = ["*.ipynb"]
nb_execution_in_temp = nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_output_stderr = "remove"

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
add_module_names = False
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"distcde {version}"
html_extra_path = ["index.html"]
html_static_path = ["style.css"]
html_css_files = ["style.css"]

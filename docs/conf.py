"""Sphinx's settings. `make docs` builds the site into build/html."""

from importlib.metadata import version as version_of

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "pennylane-povm"
release = version_of(project)
html_theme = "furo"
html_show_copyright = False
smartquotes = False  # quotes in the docstrings are those of Python's strings

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # GitHub's anchors, so that one link serves the site and the repository

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "all"

# Browsers draw MathML themselves, so formulas need no script from another site.
html_math_renderer = "mathml"


def write_formula(translator, node):
    is_block = isinstance(node, nodes.math_block)
    translator.body.append(convert(node.astext(), display="block" if is_block else "inline"))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))

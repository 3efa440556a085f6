"""The manual's site, which `make docs` builds with Sphinx."""

import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import jaxabc

project, release = "jaxabc", jaxabc.__version__
author = copyright = "The jaxabc developers"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
]
html_theme, html_title = "furo", f"jaxabc {release}"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_math_renderer = "mathml"  # which browsers draw themselves, so the site needs no network
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the tests run the notebooks, and `make notebooks` stores their outputs
nb_render_markdown_format = "myst"  # which has tables
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True

default_role, add_module_names = "py:obj", False
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_preserve_defaults, autodoc_inherit_docstrings = True, False
napoleon_use_ivar, napoleon_use_rtype, napoleon_attr_annotations = True, False, False

# Sphinx reads only this folder, but links to `../notebooks` also work on a code host.
HERE = Path(__file__).parent
shutil.rmtree(HERE / "notebooks", ignore_errors=True)
shutil.copytree(HERE.parent / "notebooks", HERE / "notebooks", ignore=shutil.ignore_patterns(".*"))


def link_to_the_copies(app, name, source):
    source[0] = source[0].replace("](../notebooks/", "](notebooks/")
    source[0] = source[0].replace("](../CHANGELOG.md", "](changelog.md")


def hide_internal_constructors(app, what, name, value, options, signature, returned):
    """Of the classes that only the package builds."""
    internal = what == "class" and (", _" in (signature or "") or value is jaxabc.Estimator)
    return ("", None) if internal else None


def write_formula(writer, node):
    block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if block else "inline")
    writer.body.append(f'<div class="formula">{formula}</div>' if block else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", link_to_the_copies)
    app.connect("autodoc-process-signature", hide_internal_constructors)

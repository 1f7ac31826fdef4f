"""The manual as a site: `sphinx-build -W docs site`. It runs the notebooks, and loads nothing from the network."""

import os
import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import jaxff

project, release, copyright = "jaxff", jaxff.__version__, "The jaxff developers"
extensions = ["myst_nb", "sphinx.ext.autodoc"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False
nb_execution_mode = "cache"
nb_execution_raise_on_error = True
nb_execution_timeout = 600
os.environ["JAXFF_QUIET"] = "1"

default_role = "code"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", "jaxff"
html_static_path, html_css_files = ["_static"], ["jaxff.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_sphinx = False


def copy_notebooks(app):
    """Sphinx reads only what lies under docs/."""
    docs = Path(app.srcdir)
    shutil.rmtree(docs / "notebooks", ignore_errors=True)
    shutil.copytree(docs.parent / "notebooks", docs / "notebooks", ignore=shutil.ignore_patterns(".*"))


def as_mathml(display):
    """Browsers draw MathML themselves, with no script to load."""

    def visit(writer, node):
        formula = convert(node.astext(), display=display)
        writer.body.append(f'<div class="formula">{formula}</div>' if display == "block" else formula)
        raise nodes.SkipNode

    return visit, None


def as_restructured(app, what, name, item, options, lines):
    """Docstrings are plain text, in which * and | are mathematics, and an indented paragraph is a formula."""
    paragraphs = []
    for paragraph in "\n".join(lines).strip("\n").split("\n\n"):
        if paragraph.startswith(" "):
            paragraph = paragraph if paragraphs and paragraphs[-1].endswith("::") else "::\n\n" + paragraph
        elif not paragraph.startswith(">>>"):
            paragraph = re.sub(r"(`[^`]*`)|([*|_\\])", lambda m: rf"\ {m[1]}\ " if m[1] else "\\" + m[2], paragraph)
        if paragraph.startswith(("Args:\n", "Attributes:\n")):
            paragraph = re.sub(r"\n    (\S[^:]*):", r"\n    - **\1**:", paragraph.replace("\n        ", " "))
        paragraphs.append(paragraph)
    lines[:] = [*"\n\n".join(paragraphs).split("\n"), ""]


def is_bare_field(app, what, name, item, skip, options):
    """A named tuple's signature lists its fields already."""
    return (item.__doc__ or "").startswith("Alias for field number") or None


def setup(app):
    app.connect("autodoc-skip-member", is_bare_field)
    app.connect("builder-inited", copy_notebooks)
    app.connect("autodoc-process-docstring", as_restructured)
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))

"""The manual as a site: `sphinx-build -W docs site`. It loads nothing from the network."""

import re
import shutil
import sys
import textwrap
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import jaxff

sys.path.insert(0, str(Path(__file__).parent))
from standalone import standalone  # noqa: E402

project, release, copyright = "jaxff", jaxff.__version__, "The jaxff developers"
extensions = ["myst_nb", "sphinx.ext.autodoc"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False
nb_execution_mode = "off"  # remake.py keeps their outputs

default_role = "code"
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = True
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


def escaped(text):
    """Docstrings are plain text, in which * and | are mathematics."""
    return re.sub(r"(`[^`]*`)|([*|_@\\])", lambda m: rf"\ {m[1]}\ " if m[1] else "\\" + m[2], text)


def as_restructured(app, what, name, item, options, lines):
    """A paragraph between $$ is a formula, and Args, Attributes and Returns become fields. Examples get a set-up."""
    text, _, example = "\n".join(lines).strip("\n").partition("Example::\n")
    paragraphs = []
    for paragraph in filter(None, text.split("\n\n")):
        heading, _, rest = paragraph.partition(":\n")
        if paragraph.startswith("$$"):
            paragraph = ".. math:: " + " ".join(paragraph.strip("$").split())
        elif heading in ("Args", "Attributes"):
            entries = (line.strip().split(": ", 1) for line in rest.replace("\n        ", " ").split("\n"))
            paragraph = f":{heading}:\n" + "\n".join(f"    - **{names}**: {escaped(told)}" for names, told in entries)
        elif heading == "Returns":
            paragraph = ":Returns:\n" + escaped(rest)
        elif paragraph != ":meta private:":
            paragraph = escaped(paragraph)
        paragraphs.append(paragraph)
    if example:
        paragraphs.append(".. code-block:: pycon\n\n" + textwrap.indent(standalone(example), "    "))
    lines[:] = [*"\n\n".join(paragraphs).split("\n"), ""]


def is_hidden(app, what, name, item, skip, options):
    """The class lists a named tuple's fields already. The other methods are for the package itself."""
    is_field = (item.__doc__ or "").startswith("Alias for field number")
    return is_field or name in ("poles_below", "denominator") or None


def setup(app):
    app.connect("autodoc-skip-member", is_hidden)
    app.connect("builder-inited", copy_notebooks)
    app.connect("autodoc-process-docstring", as_restructured)
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))

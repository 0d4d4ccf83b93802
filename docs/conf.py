"""How Sphinx builds the manual: ./run docs"""

import re

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "bohmjax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_show_copyright = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_default_options = {"members": True}
autodoc_typehints = "none"  # The docstrings give the shapes.
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
add_module_names = False
html_math_renderer = "mathml"  # Browsers draw it themselves, so the site needs no script and no network.


def _formula(display):
    def visit(writer, node):
        formula = convert(node.astext(), display=display)
        writer.body.append(f"<p>{formula}</p>" if display == "block" else formula)
        raise nodes.SkipNode

    return visit, None


def _plain_bars(app, what, name, thing, options, lines):
    """In a docstring |ψ| is a modulus, and not reStructuredText's substitution."""
    for index, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[index] = re.sub(r"`[^`]*`|\|", lambda found: r"\|" if found[0] == "|" else found[0], line)


def _without_private_fields(app, what, name, thing, options, signature, returns):
    """A class that only the library builds shows no arguments."""
    return ("", returns) if what == "class" and re.search(r"\b_\w", signature or "") else None


def _without_types(app, what, name, thing, options, lines):
    """The docstrings give the shapes, and an annotation would show a private module or `Any`."""
    lines[:] = [line for line in lines if not line.startswith(":vartype")]


def _is_tuple_field(app, what, name, thing, skip, options):
    """Its class describes it."""
    return (thing.__doc__ or "").startswith("Alias for field") or None


def setup(app):
    app.add_html_math_renderer("mathml", _formula("inline"), _formula("block"))
    app.connect("autodoc-process-docstring", _plain_bars, priority=100)
    app.connect("autodoc-process-docstring", _without_types, priority=900)
    app.connect("autodoc-skip-member", _is_tuple_field)
    app.connect("autodoc-process-signature", _without_private_fields)

"""Sphinx's settings for the manual. Nothing in the site comes from the network."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging

import popsim

project, release, author = "popsim", popsim.__version__, "the popsim contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 6  # as a git host makes them
highlight_language = "text"
smartquotes = False  # they would turn the -- of a flag into a dash

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
maximum_signature_line_length = 400
toc_object_entries_show_parents = "hide"
napoleon_use_param = napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_custom_sections = ["Returns"]  # ours are prose, not a type and a name

html_theme = "furo"
html_title = f"popsim {release}"
html_static_path, html_css_files = ["manual.css"], ["manual.css"]
html_copy_source = html_show_copyright = False
html_math_renderer = "mathml"


def _as_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so an equation needs no script."""
    block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if block else "inline")
    if unknown := re.findall(r"\\[a-zA-Z]+", mathml):
        logging.getLogger(__name__).warning(f"unknown TeX: {' '.join(unknown)}", location=node)
    # TeX leaves a thin space after the name of a function, as in cos x.
    mathml = re.sub(r"(<mi>[a-z]{2,}</mi>)(?=<mi>)", r'\1<mspace width="0.17em"/>', mathml)
    writer.body.append(f'<div class="equation">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def _as_written(app: Sphinx, what: str, name: str, thing: object, options: Any, lines: list[str]) -> None:
    """Docstrings are written for `help()`, so |x| and *.png are not markup. Code is left alone."""
    for number, line in enumerate(lines):
        if line.lstrip().startswith(">>>"):
            return
        lines[number] = re.sub(r"(`[^`]*`)|(\||\*(?=\.))", lambda found: found[1] or f"\\{found[2]}", line)


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _as_written, priority=100)
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))

"""A Sphinx extension that typesets formulas and links the package's names to the reference."""

import html
import re
from typing import Any

import ziamath
from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

from .reference import LISTED

#: The size at which formulas are drawn. They are then scaled to that of the text.
POINTS = 24


def _svg(latex: str, inline: bool) -> str:
    """The glyphs are drawn as paths, so the page needs no script, font or network."""
    formula = ziamath.Latex(latex, size=POINTS, inline=inline)
    picture = formula.svgxml()
    _, top, width, height = map(float, picture.attrib["viewBox"].split())
    em = 1.1 / POINTS
    style = f"width:{width * em:.2f}em;vertical-align:{-(top + height) * em:.2f}em"
    body = re.sub(r"\A<svg[^>]*>", "", formula.svg()).replace('"black"', '"currentColor"')
    label, box = html.escape(latex), picture.attrib["viewBox"]
    return f'<svg class="formula" role="img" aria-label="{label}" viewBox="{box}" style="{style}">{body}'


def _inline(writer: Any, node: nodes.math) -> None:
    writer.body.append(_svg(node.astext(), inline=True))
    raise nodes.SkipNode


def _block(writer: Any, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="display">{_svg(node.astext(), inline=False)}</div>')
    raise nodes.SkipNode


def _link_names(app: Sphinx, tree: nodes.document) -> None:
    """`pm.probe(...)` is a link anywhere. A bare name is one if it is a class's, or stands in the index."""
    for literal in list(tree.findall(nodes.literal)):
        found = re.fullmatch(r"(pm\.)?(\w+)(\(.*\))?", literal.astext())
        if not found or found[2] not in LISTED or isinstance(literal.parent, nodes.reference | addnodes.pending_xref):
            continue
        if found[1] or found[2][0].isupper() or "_" in found[2] or app.env.docname == "docs/api":
            link = addnodes.pending_xref("", refdomain="py", reftype="obj", reftarget=found[2], refwarn=False)
            literal.replace_self(link)
            link += literal


def setup(app: Sphinx) -> dict[str, Any]:
    ziamath.config.svg2 = False
    ziamath.config.precision = 2
    app.add_html_math_renderer("paths", (_inline, None), (_block, None))
    app.connect("doctree-read", _link_names)
    return {"parallel_read_safe": True}

r"""A Sphinx extension that draws formulas as SVG, with Matplotlib's subset of TeX.

Sphinx's own renderers need LaTeX, or fetch MathJax from the network when a page is opened. The
subset has no environments such as ``aligned``, but ``\\`` starts a new line of a displayed formula.
"""

import html
import re
from functools import cache
from typing import Any

import numpy as np
from docutils import nodes
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import text_to_path
from sphinx.util import logging

FONT = FontProperties(family="STIXGeneral", math_fontfamily="stix")
#: The outlines' units in one em of the text. STIX has small letters, so it is enlarged.
UNITS = text_to_path.FONT_SCALE / 1.15
#: Common TeX that Matplotlib spells otherwise.
SPELLINGS = {
    r"\s+": " ",
    r"\\[bB]igg?[lr]?(?![a-zA-Z])": "",
    r"\\([lg]e)(?![a-zA-Z])": r"\\\1q",
    r"\\[lr]vert": "|",
    r"\\[lr]Vert": r"\\|",
    r"\\tfrac": r"\\frac",
    r"\\frac ?(\d)(\d)": r"\\frac{\1}{\2}",
    r"\\(mathcal|mathbb|mathbf|mathrm|mathsf) (\w)": r"\\\1{\2}",
    r"([_^])(\\text\{[^}]*\})": r"\1{\2}",
}
SVG_COMMANDS = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C"}


@cache
def as_svg(tex: str) -> str:
    """One line of TeX as an SVG element that stands on the baseline of the text around it."""
    spelled = tex.strip()
    for pattern, replacement in SPELLINGS.items():
        spelled = re.sub(pattern, replacement, spelled)
    vertices, codes = text_to_path.get_text_path(FONT, f"${spelled}$", ismath=True)
    drawn = np.not_equal(codes, Path.CLOSEPOLY)
    points, codes = np.rint(vertices).astype(int)[drawn] * (1, -1), np.array(codes)[drawn]

    # SVG repeats the last command for further points, as Matplotlib repeats its code.
    changes = np.append(True, codes[1:] != codes[:-1])
    steps = zip(changes.tolist(), codes.tolist(), points.tolist(), strict=True)
    outline = "".join(f"{SVG_COMMANDS[c] if new else ' '}{x} {y}" for new, c, (x, y) in steps)

    (left, top), (right, bottom) = points.min(axis=0) - 2, points.max(axis=0) + 2
    width, height = right - left, bottom - top
    return (
        f'<svg class="formula" role="img" aria-label="{html.escape(tex)}" '
        f'viewBox="{left} {top} {width} {height}" style="width: {width / UNITS:.2f}em; '
        f'height: {height / UNITS:.2f}em; vertical-align: {-bottom / UNITS:.2f}em">'
        f'<path d="{outline}"/></svg>'
    )


def draw(tex: str, node: nodes.Element) -> str:
    """The SVG of a formula, or its source and a warning if Matplotlib cannot read it."""
    try:
        return as_svg(tex)
    except ValueError as error:
        logging.getLogger(__name__).warning("Cannot draw this formula: %s", error, location=node)
        return f"<code>{html.escape(tex)}</code>"


def visit_inline(writer: Any, node: nodes.Element) -> None:
    """Write a formula within a sentence."""
    writer.body.append(draw(node.astext(), node))
    raise nodes.SkipNode


def visit_displayed(writer: Any, node: nodes.Element) -> None:
    """Write a formula that has lines of its own, with fractions at full size."""
    lines = re.sub(r"\\frac(?=\{)", r"\\dfrac", node.astext()).split(r"\\")
    writer.body.append(f'<div class="formula">{"".join(draw(x, node) for x in lines)}</div>')
    raise nodes.SkipNode


def setup(app: Any) -> dict[str, bool]:
    """Offer the renderer, which ``html_math_renderer`` selects."""
    app.add_html_math_renderer("formulas", (visit_inline, None), (visit_displayed, None))
    return {"parallel_read_safe": True}

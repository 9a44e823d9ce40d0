"""Sphinx's settings for the manual. The build needs no network."""

import re
from pathlib import Path
from typing import Any

import vemx

project, release = "vemx", vemx.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_member_order = "alphabetical"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"vemx {release}"
html_show_copyright = False

#: Members that serve UFL or other modules of vemx, and not its users.
PLUMBING = {
    "add_transpose",
    "apply",
    "flows",
    "lagrange_space",
    "polynomials",
    "synchronise",
    "ufl_cell",
    "unrolled",
}


def escape_bars(app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """In a docstring, |x| is a norm and not a substitution."""
    lines[:] = [re.sub(r"(``.*?``)|\|", lambda match: match[1] or r"\|", line) for line in lines]


def skip_plumbing(app: Any, what: str, name: str, obj: Any, skip: bool, options: Any) -> bool:
    """Leave `PLUMBING` out of the reference."""
    return skip or name in PLUMBING


def include_readme(app: Any, page: str, source: list[str]) -> None:
    """Make the index from the README, whose links begin one folder further up."""
    if page != "index":
        return
    readme = Path(__file__).parents[1] / "README.md"
    app.env.note_dependency(readme)
    text = readme.read_text()
    listed = re.findall(r"^\| \[.+?\]\(docs/([\w-]+)\.md\)", text, re.MULTILINE)
    pages = listed + sorted(app.env.found_docs - {*listed, page})
    text = re.sub(r"\]\((?!http|#)", "](../", text).replace("](../docs/", "](")
    source[0] = "\n".join([text, "```{toctree}", ":hidden:", "", *pages, "```"])


def setup(app: Any) -> None:
    """Connect the handlers above."""
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("autodoc-skip-member", skip_plumbing)
    app.connect("source-read", include_readme)

"""Sphinx's settings for the manual. The build needs no network.

The source folder is the whole repository, so that the same relative links work in the site and on a
repository page, and the notebooks are read from where they are.
"""

import os
import re
import sys
from pathlib import Path
from typing import Any

import vemx

sys.path.append(str(Path(__file__).parent / "site"))

project, release = "vemx", vemx.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "formulas"]

root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "demos/*.py"]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "cache"
nb_execution_timeout = 600
nb_execution_show_tb = True
nb_merge_streams = True
# Any other backend would keep the pictures out of the notebooks.
os.environ.pop("MPLBACKEND", None)

default_role = "py:obj"
autodoc_member_order = "alphabetical"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_numpy_docstring = False
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"vemx {release}"
html_show_copyright = False
html_math_renderer = "formulas"
html_static_path = ["site/static"]
html_css_files = ["vemx.css"]
html_extra_path = ["site/index.html"]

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


def keep_colons(app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """Give a property an empty type, or Napoleon takes its words before a colon for one."""
    if what in ("property", "attribute") and lines and ": " in lines[0]:
        lines[0] = f": {lines[0]}"


def skip_plumbing(app: Any, what: str, name: str, obj: Any, skip: bool, options: Any) -> bool:
    """Leave `PLUMBING` out of the reference."""
    return skip or name in PLUMBING


def setup(app: Any) -> None:
    """Connect the handlers above."""
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("autodoc-process-docstring", keep_colons, priority=400)
    app.connect("autodoc-skip-member", skip_plumbing)

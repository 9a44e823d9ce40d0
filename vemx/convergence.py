"""Errors on a sequence of meshes as a table with rates, and as a log-log plot."""

import csv
import html
import io
import os
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
from mpi4py import MPI

from vemx.arrays import Floats
from vemx.io.atomic import replacing
from vemx.mesh.core import Mesh
from vemx.parallel import Comm, check_comm, on_root
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace

#: Sizes whose logarithms are closer than this count as equal.
_SAME_SIZE = 1e-10
_PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def _one_line(name: str) -> str:
    """A name with spaces in place of its line breaks and control characters."""
    hidden = ("Cc", "Cs", "Zl", "Zp")
    return "".join(" " if unicodedata.category(c) in hidden else c for c in name).strip()


def _spreadsheet_text(name: str) -> str:
    """A name that no spreadsheet takes for a formula."""
    name = _one_line(name)
    return "'" + name if name.startswith(("=", "+", "-", "@")) else name


def _format_or_dash(value: float, pattern: str) -> str:
    return "-" if np.isnan(value) else format(value, pattern)


def _latex_number(text: str) -> str:
    if text == "-":
        return "--"
    mantissa, _, exponent = text.partition("e")
    return f"${mantissa} \\times 10^{{{int(exponent)}}}$" if exponent else f"${text}$"


def _slope(sizes: Floats, errors: Floats) -> float:
    """The least-squares slope through the positive errors in a log-log plot, or NaN."""
    x, y = np.log(sizes[errors > 0]), np.log(errors[errors > 0])
    if len(x) < 2 or np.ptp(x) < _SAME_SIZE:
        return np.nan
    x -= x.mean()
    return float(x @ (y - y[0]) / (x @ x))


@dataclass(frozen=True, eq=False, repr=False)
class ConvergenceTable:
    """The result of `convergence_table`. Print it, or show it in a notebook.

    Only `plot` and `write` are collective.

    Attributes:
        sizes: The mesh size, or the number of dofs, of each level.
        errors: For each name, the error on each level; NaN where none was given.
        against: ``"h"`` or ``"dofs"``. A rate r means an error like h^r, or like dofs^-r.
        comm: The communicator of `plot` and `write`.
    """

    sizes: Floats
    errors: dict[str, Floats]
    against: Literal["h", "dofs"] = "h"
    comm: Comm = field(default_factory=lambda: MPI.COMM_WORLD)

    def _rate(self, name: str, levels: slice) -> float:
        slope = _slope(self.sizes[levels], self.errors[name][levels])
        return (slope if self.against == "h" else -slope) + 0.0

    @property
    def rates(self) -> dict[str, Floats]:
        """For each name, the rate from each level to the next: one fewer than there are levels.

        It is NaN where an error is zero or missing, or the two sizes are equal.
        """
        steps = [slice(i, i + 2) for i in range(len(self.sizes) - 1)]
        return {name: np.array([self._rate(name, step) for step in steps]) for name in self.errors}

    def fitted_rate(self, name: str | None = None, *, last: int | None = None) -> float:
        """The least-squares rate of a column; NaN without positive errors at two sizes.

        Args:
            name: The column, which may be left out if there is only one.
            last: Use only this many levels, from the end, to pass over the coarse ones.
        """
        if name is None and len(self.errors) == 1:
            (name,) = self.errors
        if not isinstance(name, str) or name not in self.errors:
            raise ValueError(f"There is no column {name!r}. Name one of {list(self.errors)}.")
        if last is not None and not (isinstance(last, int | np.integer) and last >= 2):
            raise ValueError(f"last must be a number of levels, at least 2, not {last!r}.")
        return self._rate(name, slice(-int(last or 0), None))

    def _columns(self) -> list[Floats]:
        """The sizes, and then each name's errors and rates. A rate stands on its finer level."""
        columns = [self.sizes]
        for name, rates in self.rates.items():
            columns += [self.errors[name], np.concatenate([[np.nan], rates])]
        return columns

    def _text_rows(self) -> list[list[str]]:
        """The header, the levels and the fitted rates, as plain text."""
        header, fit = [str(self.against)], ["fit"]
        patterns = [".5g" if self.against == "h" else ".12g"]
        for name in self.errors:
            header += [_one_line(name), "rate"]
            fit += ["", _format_or_dash(self.fitted_rate(name), "z.2f")]
            patterns += [".4e", "z.2f"]
        rows = np.transpose(self._columns())
        levels = [list(map(_format_or_dash, row, patterns)) for row in rows]
        return [header, *levels, fit]

    def to_text(self) -> str:
        """Aligned columns, with the fitted rates in the last row."""
        cells = self._text_rows()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)

    def __repr__(self) -> str:
        return self.to_text()

    def to_csv(self) -> str:
        """A header and one row per level, with all digits; an empty field for no number.

        A name that a spreadsheet would take for a formula gets a leading apostrophe.
        """
        names = [f"{_spreadsheet_text(name)}{end}" for name in self.errors for end in ("", " rate")]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
        writer.writerow([self.against, *names])
        for row in np.transpose(self._columns()).tolist():
            fields = ("" if np.isnan(value) else repr(value).removesuffix(".0") for value in row)
            text.write(",".join(fields) + "\n")
        return text.getvalue()

    def to_latex(self, headers: Mapping[str, str] | None = None) -> str:
        """A ``tabular`` that needs no package. The names are escaped.

        Args:
            headers: For some names, LaTeX source to set in their place, as it is.
        """
        headers = {} if headers is None else headers
        if not isinstance(headers, Mapping) or not headers.keys() <= self.errors.keys():
            raise ValueError(
                f"headers must map some of {list(self.errors)} to LaTeX source, not {headers!r}."
            )
        top = ["$h$" if self.against == "h" else "dofs"]
        for name in self.errors:
            top += [str(headers.get(name, _one_line(name).translate(_LATEX_ESCAPES))), "rate"]
        _, *levels, fit = self._text_rows()
        rows = [top, *([_latex_number(cell) for cell in row] for row in levels)]
        rows.append(["fit", *(cell and _latex_number(cell) for cell in fit[1:])])
        first, *body, final = (" & ".join(row) + r" \\" for row in rows)
        lines = [r"\hline", first, r"\hline", *body, r"\hline", final, r"\hline"]
        return "\n".join([rf"\begin{{tabular}}{{{'r' * len(top)}}}", *lines, "\\end{tabular}\n"])

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            # Each $ gets an element of its own, so that Jupyter does not typeset $...$ as math.
            texts = (html.escape(cell).replace("$", "<span>$</span>") for cell in cells)
            return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>"

        header, *body = self._text_rows()
        return (
            f'<table class="tex2jax_ignore mathjax_ignore"><thead>{row(header, "th")}</thead>'
            f"<tbody>{''.join(row(cells, 'td') for cells in body)}</tbody></table>"
        )

    def _draw(self, ax: Any, style: Mapping[str, Any]) -> Any:
        from matplotlib import cbook, lines, ticker

        style = cbook.normalize_kwargs(dict(style), lines.Line2D)
        ax.set(xscale="log", yscale="log", xlabel=self.against, ylabel="error")
        for name, errors in self.errors.items():
            label, rate = _one_line(name).replace("$", r"\$"), self.fitted_rate(name)
            # A legend drops the labels that start with an underscore.
            label = " " * label.startswith("_") + label
            label += "" if np.isnan(rate) else f" (rate {rate:z.2f})"
            options = {"marker": "os^vD"[len(ax.lines) % 5], "markersize": 4, "label": label}
            ax.plot(self.sizes[errors > 0], errors[errors > 0], **(options | style))
        decades = np.ptp(np.log10(self.sizes))
        ticks = range(1, 10) if decades < 0.8 else (1, 2, 5) if decades < 2.2 else (1,)
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=tuple(ticks)))
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
        if not any(len(line.get_xdata()) for line in ax.lines):
            ax.set(xlim=(self.sizes.min() / 2, self.sizes.max() * 2), ylim=(1e-16, 1))
        ax.grid(visible=True, alpha=0.3)
        ax.legend(fontsize="small")
        return ax

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the positive errors on logarithmic axes, with the fitted rates in the legend.

        Args:
            ax: Rank 0's Matplotlib Axes; by default those of a new figure.
            style: Passed to ``Axes.plot``, such as ``linestyle``.

        Returns:
            The Axes on rank 0, and None elsewhere.
        """

        def draw() -> Any:
            from matplotlib import axes, pyplot

            if ax is not None and not isinstance(ax, axes.Axes):
                raise ValueError(
                    f"ax must be Matplotlib Axes, not a {type(ax).__name__}. To save the picture, "
                    'use table.write("errors.png").'
                )
            return self._draw(pyplot.subplots(layout="constrained")[1] if ax is None else ax, style)

        return on_root(self.comm, draw)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write rank 0's table or its plot. A failure leaves an old file intact.

        Args:
            path: Ends in ``.txt``, ``.csv`` or ``.tex``, or in ``.png``, ``.pdf`` or ``.svg``.
        """
        texts = {".txt": lambda: f"{self}\n", ".csv": self.to_csv, ".tex": self.to_latex}

        def save() -> None:
            suffix = Path(path).suffix.lower()
            if suffix not in (*texts, *_PICTURE_SUFFIXES):
                raise ValueError(
                    f"Cannot write {path}: the format is unknown. Use one of the suffixes "
                    f"{', '.join([*texts, *_PICTURE_SUFFIXES])}."
                )
            with replacing(path) as file:
                if suffix in texts:
                    file.write(texts[suffix]().encode())
                else:
                    from matplotlib.figure import Figure

                    axes = self._draw(Figure(layout="constrained").subplots(), {})
                    axes.figure.savefig(file, format=suffix[1:])

        on_root(self.comm, save)


def _as_level_list(values: Any, what: str) -> list[Any]:
    is_scalar = isinstance(values, np.ndarray) and values.ndim == 0
    unfit = str | bytes | Mapping | set | frozenset | Function
    if is_scalar or isinstance(values, unfit) or not isinstance(values, Iterable):
        raise ValueError(
            f"{what} must be a list with one entry for each level, not a {type(values).__name__}."
        )
    return list(values)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _size(level: Any, index: int, against: str) -> float:
    if isinstance(level, FunctionSpace):
        return level.mesh.hmax if against == "h" else level.dim
    if isinstance(level, Mesh):
        if against == "dofs":
            raise ValueError(f"Level {index} is a mesh, which has no dofs. Pass its space instead.")
        return level.hmax
    if not (_is_number(level) and 0 < level < np.inf):
        raise ValueError(
            f"Level {index} is {level!r}. Give a positive number, a mesh, a space or a Function."
        )
    return float(level)


def _errors_by_name(errors: Any) -> Mapping[Any, Any]:
    """The columns, from any of the shapes that `convergence_table` takes."""
    if isinstance(errors, Mapping):
        return errors
    rows = _as_level_list(errors, "errors, unless it is a dictionary of lists,")
    if rows and all(isinstance(row, Mapping) for row in rows):
        return {name: [row.get(name) for row in rows] for keys in rows for name in keys}
    return {"error": rows}


def _checked_column(name: Any, values: Any, count: int) -> Floats:
    if not isinstance(name, str) or not _one_line(name):
        raise ValueError(f'A column is named {name!r}. Name it with some text, such as "L2".')
    entries = _as_level_list(values, f"Column {name!r}")
    if len(entries) != count:
        raise ValueError(
            f"Column {name!r} has {len(entries)} errors for {count} levels. Give one for each "
            "level, and None where there is none."
        )
    for index, entry in enumerate(entries):
        if entry is not None and not (_is_number(entry) and 0 <= entry < np.inf):
            raise ValueError(
                f"Column {name!r} has {entry!r} on level {index}. An error is one finite number "
                "that is not negative: take a norm, or put None to leave it out."
            )
    return np.array([np.nan if entry is None else abs(entry) for entry in entries], dtype=float)


def convergence_table(
    levels: Iterable[Any],
    errors: Any,
    *,
    against: Literal["h", "dofs"] = "h",
    comm: Comm | None = None,
) -> ConvergenceTable:
    """Tabulate errors with their rates. The call is local; give all ranks the same numbers.

    Args:
        levels: For each level its size, or its mesh, space or Function. The order is kept.
        errors: A dictionary of lists, by name; or a list of dictionaries, by level; or one list.
            None marks an error that is missing.
        against: ``"h"`` for the largest cell diameter, or ``"dofs"``, which suits graded meshes.
        comm: For `plot` and `write`; by default that of the meshes, or ``MPI.COMM_WORLD``.
    """
    if not isinstance(against, str) or against not in ("h", "dofs"):
        raise ValueError(f'against must be "h" or "dofs", not {against!r}.')
    levels = [getattr(level, "function_space", level) for level in _as_level_list(levels, "levels")]
    sizes = np.array([_size(level, i, against) for i, level in enumerate(levels)], dtype=float)
    given = _errors_by_name(errors)
    columns = {name: _checked_column(name, row, len(sizes)) for name, row in given.items()}
    if not levels or not columns:
        raise ValueError("The table is empty. Give at least one level and one column of errors.")
    if comm is None:
        mesh = levels[0].mesh if isinstance(levels[0], FunctionSpace) else levels[0]
        comm = mesh.comm if isinstance(mesh, Mesh) else MPI.COMM_WORLD
    check_comm(comm)
    return ConvergenceTable(sizes, columns, against, comm)

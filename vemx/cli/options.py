"""The options that several commands share."""

import argparse
from typing import Any

from vemx.cli import syntax
from vemx.cli.syntax import Parser, path, positive, whole
from vemx.io.formats import FORMATS

_FORMATS = f"{', '.join(FORMATS)}, or a folder of PolyDiM's files"


def add_mesh(parser: Parser, name: str = "MESH", text: str = _FORMATS) -> None:
    """Add a mesh and the options of its reader."""
    parser.add_argument("mesh", metavar=name, type=path, help=text)
    parser.add_argument(
        "--weld",
        action=argparse.BooleanOptionalAction,
        help="join cells that meet without sharing vertex numbers, or keep the cut as a crack",
    )
    parser.add_argument("--tags", metavar="ARRAY", help="the cell array that holds the tags")
    parser.add_argument("--layer", metavar="NAME", help="the mesh to read, if the file has several")


def add_points(group: Any, option: str, text: str) -> None:
    """Add an option that takes a point and may be repeated."""
    group.add_argument(
        option,
        action="append",
        default=[],
        nargs=2,
        type=syntax.coordinates,
        metavar=("X", "Y [Z]"),
        help=text,
    )


def add_degree(group: Any) -> None:
    """Add the degree of u."""
    group.add_argument("--degree", type=whole(1), metavar="K", help="the degree of u (default: 2)")


def add_output(parser: Parser, field: str | None = None, written: str = "") -> None:
    """Add the report and the picture, and with a field also its probes and its file."""
    group = parser.add_argument_group("output")
    if field:
        add_points(group, "--probe", f"print {field} at this point; may be repeated")
        group.add_argument(
            "-o",
            "--output",
            type=path,
            metavar="FILE",
            help=f"write {written} to a .vtu, .pvtu or .h5 file",
        )
        group.add_argument(
            "--resolved",
            action="store_true",
            help="write small triangles or tetrahedra, so that a high degree shows",
        )
    group.add_argument(
        "--plot",
        type=path,
        metavar="FILE",
        help=f"draw {field or 'the mesh'} to a .png, .jpg, .pdf or .svg file",
    )
    group.add_argument("--json", action="store_true", help="print one JSON object")
    group.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show the present stage on stderr (default: if stderr is a terminal, which under "
        "mpirun it usually is not)",
    )


def add_mesh_or_model(parser: Parser) -> None:
    """Add a mesh, for which a model file may stand."""
    add_mesh(parser, "MESH_OR_MODEL", f"a .toml model, or a mesh: {_FORMATS}")


def _add_table(parser: Parser) -> None:
    table = parser.add_argument_group("table of readings")
    choice = table.add_mutually_exclusive_group()
    choice.add_argument("--value", metavar="HEADING", help="the column that holds the readings")
    choice.add_argument(
        "--columns",
        type=syntax.columns,
        metavar="ROLES",
        help="each column's role, or _ for none, as in name,x,y,_,value,sigma",
    )
    for axis in "xyz":
        table.add_argument(f"--{axis}", metavar="HEADING", help=f"the column that holds {axis}")
    table.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    table.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    table.add_argument(
        "--gaps",
        type=syntax.numbers,
        metavar="MARKS",
        help="the numbers that stand for a missing reading, as in 1e31,-999.25",
    )
    for name, content in (
        ("time", "dates or times"),
        ("qualifier", "the laboratory's qualifiers"),
        ("limit", "detection limits"),
    ):
        text = f"the column that holds {content}"
        table.add_argument(f"--{name}", type=syntax.column, metavar="HEADING", help=text)
    table.add_argument(
        "--date-order",
        choices=("dmy", "mdy", "ymd"),
        help="the order of day, month and year, where no date shows it",
    )
    table.add_argument(
        "--detection-limit",
        type=positive,
        metavar="L",
        help="the limit of readings such as ND, where their row gives none",
    )


def add_readings(parser: Parser) -> Any:
    """Add a mesh or model, a table and its treatment. Returns the group of the problem."""
    add_mesh_or_model(parser)
    parser.add_argument(
        "readings",
        metavar="READINGS",
        type=path,
        help="a text table or a workbook of x, y, in 3D z, value and optionally sigma, name "
        "and date",
    )
    group = parser.add_argument_group("problem")
    group.add_argument(
        "--noise",
        type=positive,
        metavar="S",
        help="the readings' standard deviation (default: the table's sigma)",
    )
    group.add_argument("--robust", action="store_true", help="set outliers aside")
    group.add_argument(
        "--background", action="store_true", help="fit an unknown constant level in all readings"
    )
    _add_table(parser)
    return group

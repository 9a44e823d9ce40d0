"""The commands and their options."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any

from vemx import __version__
from vemx.cli import syntax
from vemx.cli.syntax import Parser, number, path, positive, whole
from vemx.io.formats import FORMATS

_FORMATS = f"{', '.join(FORMATS)}, or a folder of PolyDiM's files"
#: The options that a model file takes the place of, and where in it.
_IN_THE_MODEL = {
    "point": "[wells.NAME]",
    "source": "source under [equation]",
    "degree": "degree",
    "weld": "weld under [mesh]",
    "tags": "tags under [mesh]",
    "layer": "layer under [mesh]",
}


def _add_command(commands: Any, name: str, summary: str, details: str = "") -> Parser:
    description = f"{summary[0].upper()}{summary[1:]}. {details}"
    parser = commands.add_parser(name, help=summary, description=description)
    parser.set_defaults(command=name, mesh=None, readings=None, output=None, resolved=False)
    return parser


def _add_mesh(parser: Parser, name: str = "MESH", text: str = _FORMATS) -> None:
    parser.add_argument("mesh", metavar=name, type=path, help=text)
    parser.add_argument(
        "--weld",
        action=argparse.BooleanOptionalAction,
        help="join cells that meet without sharing vertex numbers, or keep the cut as a crack",
    )
    parser.add_argument("--tags", metavar="ARRAY", help="the cell array that holds the tags")
    parser.add_argument("--layer", metavar="NAME", help="the mesh to read, if the file has several")


def _add_points(group: Any, option: str, text: str) -> None:
    group.add_argument(
        option,
        action="append",
        default=[],
        nargs=2,
        type=syntax.coordinates,
        metavar=("X", "Y [Z]"),
        help=text,
    )


def _add_degree(group: Any) -> None:
    group.add_argument("--degree", type=whole(1), metavar="K", help="the degree of u (default: 2)")


def _add_output(parser: Parser, field: str | None = None, written: str = "") -> None:
    group = parser.add_argument_group("output")
    if field:
        _add_points(group, "--probe", f"print {field} at this point; may be repeated")
        group.add_argument(
            "-o", "--output", type=path, metavar="FILE", help=f"write {written} to a .vtu file"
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


def _add_solve(commands: Any) -> None:
    parser = _add_command(
        commands,
        "solve",
        "solve a model file, or Poisson's equation with point loads",
        "On a bare mesh the equation is -Laplace u = source + the point loads, with u = 0 on the "
        "boundary.",
    )
    _add_mesh(parser, "MESH_OR_MODEL", f"a .toml model, or a mesh: {_FORMATS}")
    group = parser.add_argument_group("problem")
    _add_points(group, "--point", "a point load; may be repeated")
    group.add_argument(
        "--strength",
        action="append",
        default=[],
        type=number,
        metavar="S",
        help="a point load's strength, once for each --point in the same order (default: 1)",
    )
    group.add_argument(
        "--source",
        type=number,
        metavar="VALUE",
        help="a uniform load per area or volume (default: 0)",
    )
    _add_degree(group)
    group.add_argument(
        "--adapt",
        type=whole(1),
        metavar="MAX_DOFS",
        help="refine the mesh where the L2 error is, up to this many dofs",
    )
    _add_output(parser, "u", "u")


def _add_invert(commands: Any) -> None:
    parser = _add_command(
        commands,
        "invert",
        "recover a source from readings",
        "The readings are point values of u. On a bare mesh, -Laplace u = source and u = 0 on the "
        "boundary.",
    )
    _add_mesh(parser, "MESH_OR_MODEL", f"a .toml model, or a mesh: {_FORMATS}")
    parser.add_argument(
        "readings",
        metavar="READINGS",
        type=path,
        help="a text table or a workbook of x, y, in 3D z, value and optionally sigma and name",
    )
    group = parser.add_argument_group("problem")
    group.add_argument(
        "--noise",
        type=positive,
        metavar="S",
        help="the readings' standard deviation (default: the table's sigma)",
    )
    group.add_argument(
        "--alpha",
        type=syntax.alpha,
        metavar="A",
        help=f"the regularisation parameter, or a rule: {', '.join(syntax.RULES)} (default: the "
        "first where the noise is known, else the second)",
    )
    group.add_argument("--nonnegative", action="store_true", help="allow no negative source")
    _add_degree(group)
    group.add_argument(
        "--smoothness",
        type=whole(0),
        default=1,
        metavar="P",
        help="the source lies in H^P: 0 may jump, 1 is continuous, 2 has a continuous gradient "
        "(default: 1)",
    )
    group.add_argument(
        "--source-degree",
        type=whole(0),
        metavar="K",
        help="the degree of the source (default: the least, 2 P - 1, or 0 for P = 0)",
    )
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
    _add_output(parser, "the source", "the source and u")


def _add_mesh_commands(commands: Any) -> None:
    parser = _add_command(commands, "mesh", "inspect, convert or generate a mesh")
    actions = parser.add_subparsers(required=True)
    info = _add_command(actions, "info", "check a mesh, and print its size, quality and tags")
    _add_mesh(info)
    convert = _add_command(actions, "convert", "check and repair a mesh, and save it as VTU or OFF")
    _add_mesh(convert, "IN")
    voronoi = _add_command(actions, "voronoi", "mesh the unit square with Voronoi cells")
    voronoi.add_argument("cells", metavar="N", type=whole(1), help="the number of cells")
    voronoi.add_argument(
        "--seed", type=whole(0), default=0, help="of the random points (default: 0)"
    )
    voronoi.add_argument(
        "--lloyd",
        type=whole(0),
        default=20,
        metavar="STEPS",
        help="of Lloyd's iteration, which evens out the cells (default: 20)",
    )
    for writer in (convert, voronoi):
        writer.add_argument(
            "output", metavar="OUT", type=path, help="a .vtu file, or .off, which holds no tags"
        )
    for action in (info, convert, voronoi):
        _add_output(action)


def create_parser() -> Parser:
    """The parser of all commands."""
    parser = Parser(
        prog="vemx",
        description="The virtual element method on meshes of polygons or polyhedra.",
        epilog="Each command has its own --help, and runs under mpirun too. For equations "
        "that a model file cannot state, use vemx from Python.",
    )
    parser.add_argument("--version", action="version", version=f"vemx {__version__}")
    commands = parser.add_subparsers(required=True)
    _add_solve(commands)
    _add_invert(commands)
    _add_mesh_commands(commands)
    return parser


def _complete_source_options(args: argparse.Namespace) -> None:
    least = max(2 * args.smoothness - 1, 0)
    if args.source_degree is None:
        args.source_degree = least
    if args.source_degree < least:
        args.parser.error(
            f"--smoothness {args.smoothness} needs a --source-degree of at least {least}, not "
            f"{args.source_degree}. Raise the degree or lower the smoothness"
        )
    if args.nonnegative and (args.smoothness, args.source_degree) not in ((0, 0), (1, 1)):
        args.parser.error("--nonnegative needs --smoothness 0 or 1, with the least --source-degree")


def _refuse_beside_model(args: argparse.Namespace) -> None:
    for name, place in _IN_THE_MODEL.items():
        if getattr(args, name, None) not in (None, []):
            args.parser.error(f"--{name} does not go with a model file. Set {place} in that file")
    if getattr(args, "adapt", None):
        args.parser.error("--adapt does not go with a model file. Give that file a finer mesh")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments, checked as far as is possible without opening a file."""
    words = sys.argv[1:] if argv is None else argv
    args, unknown = create_parser().parse_known_args(words)
    if unknown:  # Only then, since a mesh's folder may have a number for its name.
        joined = syntax.with_z_joined(words, ("--point", "--probe"))
        args, unknown = create_parser().parse_known_args(joined)
    for name in {"point", "probe"} & vars(args).keys():
        setattr(args, name, [x + rest for x, rest in getattr(args, name)])
    if unknown:
        args.parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    args.has_model = args.command in ("solve", "invert") and args.mesh.lower().endswith(".toml")
    if args.has_model:
        _refuse_beside_model(args)
    elif getattr(args, "degree", 0) is None:
        args.degree = 2
    if args.resolved and args.output is None:
        args.parser.error("--resolved needs -o FILE")
    if args.command == "solve" and len(args.strength) not in (0, len(args.point)):
        args.parser.error(
            f"found {len(args.point)} --point and {len(args.strength)} --strength. Give one "
            "strength for each point, or none"
        )
    if args.command == "invert":
        _complete_source_options(args)
    return args

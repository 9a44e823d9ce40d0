"""The commands and their options."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any

from vemx import __version__
from vemx.cli import syntax
from vemx.cli.options import (
    add_degree,
    add_mesh,
    add_mesh_or_model,
    add_output,
    add_points,
    add_readings,
)
from vemx.cli.syntax import Parser, number, path, whole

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


def _add_solve(commands: Any) -> None:
    parser = _add_command(
        commands,
        "solve",
        "solve a model file, or Poisson's equation with point loads",
        "On a bare mesh the equation is -Laplace u = source + the point loads, with u = 0 on the "
        "boundary.",
    )
    add_mesh_or_model(parser)
    group = parser.add_argument_group("problem")
    add_points(group, "--point", "a point load; may be repeated")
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
    add_degree(group)
    group.add_argument(
        "--adapt",
        type=whole(1),
        metavar="MAX_DOFS",
        help="refine the mesh where the L2 error is, up to this many dofs",
    )
    add_output(parser, "u", "u")


def _add_invert(commands: Any) -> None:
    parser = _add_command(
        commands,
        "invert",
        "recover a source from readings",
        "The readings are point values of u. On a bare mesh, -Laplace u = source and u = 0 on the "
        "boundary.",
    )
    group = add_readings(parser)
    group.add_argument(
        "--alpha",
        type=syntax.alpha,
        metavar="A",
        help=f"the regularisation parameter, or a rule: {', '.join(syntax.RULES)} (default: the "
        "second without a noise; with one the first, or in time the last)",
    )
    group.add_argument("--nonnegative", action="store_true", help="allow no negative source")
    add_degree(group)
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
    add_output(parser, "the source", "the source and u")


def _add_locate(commands: Any) -> None:
    parser = _add_command(
        commands,
        "locate",
        "find point sources from readings",
        "It finds their number, positions and strengths, and with a model in time when they began. "
        "The readings are point values of u. On a bare mesh, -Laplace u = the sources and u = 0 on "
        "the boundary.",
    )
    group = add_readings(parser)
    group.add_argument(
        "--count",
        type=whole(0),
        metavar="N",
        help="the number of sources (default: the fewest that explain the readings)",
    )
    group.add_argument(
        "--sign",
        type=syntax.sign,
        help="positive for sources only, negative for sinks only (default: both)",
    )
    group.add_argument(
        "--support",
        metavar="REGION",
        help="search only in a zone, given by its name or tag, or in a box X0,Y0,X1,Y1, in 3D "
        "X0,Y0,Z0,X1,Y1,Z1",
    )
    add_degree(group)
    add_output(parser, "u", "u")


def _add_mesh_commands(commands: Any) -> None:
    parser = _add_command(commands, "mesh", "inspect, convert or generate a mesh")
    actions = parser.add_subparsers(required=True)
    info = _add_command(actions, "info", "check a mesh, and print its size, quality and tags")
    add_mesh(info)
    convert = _add_command(actions, "convert", "check and repair a mesh, and save it as VTU or OFF")
    add_mesh(convert, "IN")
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
            "output",
            metavar="OUT",
            type=path,
            help="a .vtu or .pvtu file, a checkpoint (.h5), or .off, which holds no tags",
        )
    for action in (info, convert, voronoi):
        add_output(action)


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
    _add_locate(commands)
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
    takes_model = args.command in ("solve", "invert", "locate")
    args.has_model = takes_model and args.mesh.lower().endswith(".toml")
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

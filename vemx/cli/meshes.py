"""``vemx mesh``."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

import numpy as np

import vemx
from vemx.cli import outputs
from vemx.cli.console import Console
from vemx.cli.report import Report
from vemx.mesh.check import counted
from vemx.mesh.core import Mesh
from vemx.mesh.data import UNTAGGED
from vemx.parallel import Comm, gather


def read(args: Namespace, comm: Comm, console: Console) -> Mesh:
    """The mesh that the arguments name."""
    console.stage(f"reading {args.mesh}")
    return vemx.read_mesh(args.mesh, comm, weld=args.weld, tags=args.tags, layer=args.layer)


def _tag_counts(mesh: Mesh, dim: int) -> list[dict[str, Any]]:
    """Each tag of the cells (dim 2) or edges (dim 1), its names, and how many carry it."""
    polygons = mesh.polygons
    values = polygons.cell_tags if dim == 2 else polygons.edge_tags
    if values is None:
        return []
    owned = values[: (polygons.cells if dim == 2 else polygons.edges).num_owned]
    tags, counts = mesh.comm.bcast(
        np.unique(gather(mesh.comm, owned[owned != UNTAGGED]), return_counts=True)
    )
    groups = mesh.physical_groups
    return [
        {"tag": tag, "names": [name for name in groups if groups[name] == (dim, tag)], "count": n}
        for tag, n in zip(tags.tolist(), counts.tolist(), strict=True)
    ]


def _describe_and_save(args: Namespace, mesh: Mesh, console: Console) -> Report:
    console.stage(f"measuring {mesh.num_cells} cells")
    quality = vemx.mesh_quality(mesh)
    x0, y0, x1, y1 = bounds = [float(bound) for bound in mesh.polygons.bounds]
    members = {key.removeprefix("num_"): value for key, value in asdict(quality).items()}
    report = Report(members | {"bounds": bounds})
    for line in str(quality).splitlines():
        label, _, value = line.partition("  ")
        report.rows.append((label, value.strip()))
    report.rows.append(("bounds", f"[{x0:.12g}, {x1:.12g}] x [{y0:.12g}, {y1:.12g}]"))
    for dim, kind, item in ((2, "cell", "cell"), (1, "facet", "edge")):
        report.members[f"{kind}_tags"] = tags = _tag_counts(mesh, dim)
        for tag in tags:
            count = counted(tag["count"], item)
            report.rows.append((f"{kind} tag {tag['tag']}", ", ".join([*tag["names"], count])))
    outputs.save(args, mesh.comm, console, report, [mesh])
    return report


def inspect(args: Namespace, comm: Comm, console: Console) -> Report:
    """Describe a mesh, and write it if an output is named."""
    return _describe_and_save(args, read(args, comm, console), console)


def voronoi(args: Namespace, comm: Comm, console: Console) -> Report:
    """Generate, describe and write a mesh."""
    console.stage(f"generating {args.cells} cells")
    mesh = vemx.create_voronoi(comm, args.cells, seed=args.seed, lloyd=args.lloyd)
    return _describe_and_save(args, mesh, console)

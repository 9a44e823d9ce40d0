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
    """Each tag of the cells or of the facets, its names, and how many carry it."""
    topology = mesh.topology
    values = topology.cell_tags if dim == mesh.dim else topology.facet_tags
    if values is None:
        return []
    owned = values[: topology.entities[dim].num_owned]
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
    bounds = [float(bound) for bound in mesh.topology.bounds]
    found = {key: value for key, value in asdict(quality).items() if value is not None}
    if mesh.dim == 3:
        found["volume"] = found.pop("area")
    report = Report({key.removeprefix("num_"): found[key] for key in found} | {"bounds": bounds})
    for line in str(quality).splitlines():
        label, _, value = line.partition("  ")
        report.rows.append((label, value.strip()))
    spans = zip(bounds[: mesh.dim], bounds[mesh.dim :], strict=True)
    report.rows.append(("bounds", " x ".join(f"[{low:.12g}, {high:.12g}]" for low, high in spans)))
    facet = "edge" if mesh.dim == 2 else "face"
    for dim, kind, item in ((mesh.dim, "cell", "cell"), (mesh.dim - 1, "facet", facet)):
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

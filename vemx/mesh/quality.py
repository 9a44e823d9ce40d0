"""A report on the sizes and shapes of a mesh's cells."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from vemx.arrays import Array, Floats
from vemx.mesh.core import Mesh, check_mesh
from vemx.mesh.polyhedra.balls import decisive_balls
from vemx.mesh.polyhedra.topology import Polyhedra
from vemx.mesh.shapes import kernel_balls


@dataclass(frozen=True)
class MeshQuality:
    """What `mesh_quality` found. Print it for a table.

    Attributes:
        num_cells, num_vertices, num_edges: The counts in the whole mesh.
        area: Of the domain. In 3D it is the volume, and `volume` is the same number.
        hmin, hmax: The least and the largest diameter h of a cell.
        shortest_edge: Its length.
        min_vertices, max_vertices: The least and the largest number of vertices of a cell.
        rho_ball: The largest number such that every cell is star-shaped with respect to a ball
            of radius ``rho_ball * h``; zero if some cell is not star-shaped.
        rho_edge: The least ratio of an edge's length to its cell's h.
        rho: The regularity constant of the error analysis, the lesser of the two.
        worst_cell: The first cell that attains ``rho``, up to rounding.
        num_nonconvex: The number of cells with an angle above 180 degrees.
        num_not_star_shaped: The number of cells that are star-shaped with respect to no ball.
        num_faces: In 3D, their number in the whole mesh; None in 2D.
        min_faces, max_faces: In 3D, the least and the largest number of faces of a cell.
    """

    num_cells: int
    num_vertices: int
    num_edges: int
    area: float
    hmin: float
    hmax: float
    shortest_edge: float
    min_vertices: int
    max_vertices: int
    rho_ball: float
    rho_edge: float
    rho: float
    worst_cell: int
    num_nonconvex: int
    num_not_star_shaped: int
    num_faces: int | None = None
    min_faces: int | None = None
    max_faces: int | None = None

    @property
    def volume(self) -> float:
        """The area, under the name that it has in any dimension."""
        return self.area

    def __str__(self) -> str:
        is_solid = self.num_faces is not None
        rows = {
            "cells": self.num_cells,
            "vertices": self.num_vertices,
            "edges": self.num_edges,
            "faces": self.num_faces,
            "volume" if is_solid else "area": f"{self.area:.6g}",
            "cell diameter": f"{self.hmin:.3g} to {self.hmax:.3g}",
            "shortest edge": f"{self.shortest_edge:.3g}",
            "vertices per cell": f"{self.min_vertices} to {self.max_vertices}",
            "faces per cell": f"{self.min_faces} to {self.max_faces}" if is_solid else None,
            "regularity rho": f"{self.rho:.3g} in cell {self.worst_cell} "
            f"(balls {self.rho_ball:.3g}, edges {self.rho_edge:.3g})",
            "non-convex cells": self.num_nonconvex,
            "not star-shaped": self.num_not_star_shaped,
        }
        return "\n".join(f"{name:<19}{value}" for name, value in rows.items() if value is not None)


def _balls(mesh: Mesh) -> Floats:
    """The radii of the owned cells' largest balls over their diameters, or zero without one."""
    if isinstance(mesh.topology, Polyhedra):
        return decisive_balls(mesh.topology)
    polygons = mesh.polygons
    own, shapes = np.arange(polygons.cells.num_owned), polygons.shapes
    ball = kernel_balls(polygons.local_data().take(own))[1] / shapes.diameter[own]
    # If the points that see the whole cell form a segment or a point, the radius is round-off.
    ball[(ball < 1e-12) & ~shapes.convex[own]] = 0.0
    return ball


def mesh_quality(mesh: Mesh) -> MeshQuality:
    """Measure a mesh's cells, each on its own rank. All ranks get the same report."""
    check_mesh(mesh)
    comm, topology = mesh.comm, mesh.topology
    own, shapes = np.arange(topology.cells.num_owned), topology.shapes
    sizes, facets = (np.diff(topology.incidence(d).offsets)[own] for d in (0, mesh.dim - 1))
    diameter, ball, is_solid = shapes.diameter[own], _balls(mesh), mesh.dim == 3
    edge = shapes.shortest[own] / diameter

    def least(values: Array) -> float:
        return comm.allreduce(float(values.astype(np.float64).min(initial=np.inf)), MPI.MIN)

    regularity = np.minimum(ball, edge)
    rho = least(regularity)
    return MeshQuality(
        num_cells=mesh.num_cells,
        num_vertices=mesh.num_vertices,
        num_edges=mesh.num_edges,
        area=mesh.area,
        hmin=least(diameter),
        hmax=mesh.hmax,
        shortest_edge=least(shapes.shortest[own]),
        min_vertices=int(least(sizes)),
        max_vertices=-int(least(-sizes)),
        rho_ball=least(ball),
        rho_edge=least(edge),
        rho=rho,
        worst_cell=int(least(topology.cell_ids[own][regularity <= rho * (1 + 1e-9)])),
        num_nonconvex=comm.allreduce(int(np.count_nonzero(~shapes.convex[own]))),
        num_not_star_shaped=comm.allreduce(int(np.count_nonzero(ball == 0))),
        num_faces=mesh.num_facets if is_solid else None,
        min_faces=int(least(facets)) if is_solid else None,
        max_faces=-int(least(-facets)) if is_solid else None,
    )

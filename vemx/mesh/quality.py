"""A report on the sizes and shapes of a mesh's cells."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from vemx.arrays import Array
from vemx.mesh.core import Mesh, check_mesh
from vemx.mesh.shapes import kernel_balls


@dataclass(frozen=True)
class MeshQuality:
    """What `mesh_quality` found. Print it for a table.

    Attributes:
        num_cells, num_vertices, num_edges: The counts in the whole mesh.
        area: Of the domain.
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

    def __str__(self) -> str:
        rows = {
            "cells": self.num_cells,
            "vertices": self.num_vertices,
            "edges": self.num_edges,
            "area": f"{self.area:.6g}",
            "cell diameter": f"{self.hmin:.3g} to {self.hmax:.3g}",
            "shortest edge": f"{self.shortest_edge:.3g}",
            "vertices per cell": f"{self.min_vertices} to {self.max_vertices}",
            "regularity rho": f"{self.rho:.3g} in cell {self.worst_cell} "
            f"(balls {self.rho_ball:.3g}, edges {self.rho_edge:.3g})",
            "non-convex cells": self.num_nonconvex,
            "not star-shaped": self.num_not_star_shaped,
        }
        return "\n".join(f"{name:<19}{value}" for name, value in rows.items())


def mesh_quality(mesh: Mesh) -> MeshQuality:
    """Measure a mesh's cells, each on its own rank. All ranks get the same report."""
    check_mesh(mesh)
    comm, polygons = mesh.comm, mesh.polygons
    own, shapes = np.arange(polygons.cells.num_owned), polygons.shapes
    diameter, sizes = shapes.diameter[own], polygons.sizes[own]
    ball = kernel_balls(polygons.local_data().take(own))[1] / diameter
    # If the points that see the whole cell form a segment or a point, the radius is round-off.
    ball[(ball < 1e-12) & ~shapes.convex[own]] = 0.0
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
        worst_cell=int(least(polygons.cell_ids[own][regularity <= rho * (1 + 1e-9)])),
        num_nonconvex=comm.allreduce(int(np.count_nonzero(~shapes.convex[own]))),
        num_not_star_shaped=comm.allreduce(int(np.count_nonzero(ball == 0))),
    )

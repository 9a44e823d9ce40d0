"""Assertions shared by the tests of the mesh generators."""

import numpy as np
import pytest
import shapely
from mpi4py import MPI

import vemx
from vemx.mesh.data import UNTAGGED


def cell_polygons(mesh):
    cells, points, offsets = mesh.arrays()
    rows = np.arange(mesh.num_cells).repeat(np.diff(offsets))
    return shapely.polygons(shapely.linearrings(points[cells], indices=rows))


def edge_lengths(mesh):
    start, end = mesh.polygons.points[mesh.polygons.edge_vertices].transpose(1, 0, 2)
    return np.hypot(*(end - start).T)


def tagged_lengths(mesh):
    owned = mesh.polygons.edges.num_owned
    tags = np.concatenate(mesh.comm.allgather(mesh.polygons.edge_tags[:owned]))
    lengths = np.concatenate(mesh.comm.allgather(edge_lengths(mesh)[:owned]))
    return {tag: lengths[tags == tag].sum() for tag in set(tags.tolist()) - {UNTAGGED}}


def whole_cell_tags(mesh):
    return mesh.comm.bcast(mesh.polygons.gather_cell_data(mesh.polygons.cell_tags))


def assert_tiles(mesh, area, perimeter, rel=1e-12):
    """The mesh needs no repair (warnings are errors), and has no false boundary."""
    cells, points, offsets = mesh.arrays()
    vemx.create_mesh(MPI.COMM_SELF, cells, points, offsets=offsets)
    assert mesh.area == pytest.approx(area, rel=rel, abs=0)
    length = mesh.comm.allreduce(edge_lengths(mesh)[mesh.polygons.boundary_edges].sum())
    assert length == pytest.approx(perimeter, rel=rel, abs=0)


def assert_same(first, second):
    for a, b in zip(first.arrays(), second.arrays(), strict=True):
        assert np.array_equal(a, b)

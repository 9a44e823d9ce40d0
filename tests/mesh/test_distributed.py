"""Meshes that each rank makes a part of are the same on any number of ranks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import vemx
from vemx.mesh.polygons import Polygons
from vemx.spread import Shares, sorted_places

from support import square_mesh, u_mesh

pytestmark = pytest.mark.parallel


def assert_identical(spread, alone):
    assert all(map(np.array_equal, spread.arrays(), alone.arrays()))
    assert np.ptp(spread.comm.allgather(spread.topology.cells.num_owned)) <= 1


@given(st.lists(st.lists(st.integers(-(2**62), 2**62) | st.integers(0, 5)), min_size=3, max_size=3))
def test_sorted_places_are_those_of_numpy(lists):
    comm = MPI.COMM_WORLD
    own = np.array(lists[comm.rank % 3], dtype=np.int64)
    distinct = np.unique(np.concatenate(comm.allgather(own)))
    places, total = sorted_places(comm, own)
    assert total == len(distinct) and np.array_equal(distinct[places], own)
    shares = Shares(comm, total)
    assert np.array_equal(shares.fetch(distinct[shares.own], places), own)


@pytest.mark.parametrize("kind", ["voronoi", "nonconvex", "triangle", "u"])
@pytest.mark.parametrize("balance", [False, True])
def test_refinement_is_the_same_to_the_last_bit(comm, kind, balance, monkeypatch):
    rng = np.random.default_rng(1)
    meshes = [u_mesh(c) if kind == "u" else square_mesh(c, kind, 4) for c in (comm, MPI.COMM_SELF)]
    for share in (0.5, 0.2, 0.05):
        chosen = rng.random(meshes[0].num_cells) < share
        with monkeypatch.context() as patch:
            patch.setattr(Polygons, "gathered", None)
            meshes = [vemx.refine(mesh, chosen, balance=balance) for mesh in meshes]
        assert_identical(*meshes)
        assert np.array_equal(meshes[0].parent_cells, meshes[1].parent_cells)


@pytest.mark.filterwarnings("ignore:Split the faces")
@pytest.mark.parametrize("n", [1, 3])
def test_extrusion_is_the_same_to_the_last_bit(comm, n, monkeypatch):
    monkeypatch.setattr(Polygons, "gathered", None)
    levels = [3, lambda x: 1 + np.maximum(x[0] - 0.5, 0) * x[1], 0.5, 0]
    planes = [square_mesh(c, "voronoi", n) for c in (comm, MPI.COMM_SELF)]
    assert_identical(*(vemx.extrude(plane, levels) for plane in planes))

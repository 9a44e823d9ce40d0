"""Conditions that are carried over to the next higher degree."""

import numpy as np
import pytest

import vemx


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("element", "component", "dim"),
    [
        (("VEM", 1, (2,)), None, 2),
        (("VEM", 2, (2,)), 1, 2),
        (("VEM", 1, (3,)), 2, 3),
        (("VEM-div", 1), None, 2),
        (("VEM-Stokes", 2), None, 2),
    ],
)
def test_a_condition_on_a_vector_holds_the_same_side(comm, element, component, dim):
    mesh = vemx.create_unit_square(comm, 2, 1) if dim == 2 else vemx.create_unit_cube(comm, 2, 1, 1)

    def condition(space):
        part = space if component is None else space.sub(component)
        value = np.arange(1.0, dim + 1) if component is None else 3.0
        return vemx.dirichletbc(value, vemx.boundary_dofs(part, "left"), part)

    V = vemx.functionspace(mesh, element)
    higher = V.with_degree(V.degree + 1)
    carried, made = condition(V).on(higher), condition(higher)
    assert carried.dofs.tolist() == made.dofs.tolist()
    assert carried.values() == pytest.approx(made.values())
    assert comm.allreduce(len(made.dofs)) > 0

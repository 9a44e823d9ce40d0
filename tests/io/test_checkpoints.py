"""Saving and loading, on any numbers of ranks."""

import json
import os
import shutil
import signal
import subprocess
import sys
import zlib

import dolfinx
import h5py
import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import vemx
from vemx.cli import main
from vemx.element.registry import FAMILIES
from vemx.parallel import on_root

from support import interpolated, randomised, stiffness, u_mesh

PLANE = [(("VEM", 3), {}), (("VEM", 4, (2,)), {"enhancement": "paper"}), (("DG", 2), {})]
PLANE += [(("VEM", 5), {"sobolev": 2}), (("VEM", 1), {"sobolev": 0})]
PLANE += [((name, 3), {}) for name in FAMILIES if name not in ("VEM", "DG")]
SOLID = [(("VEM", 3), {}), (("VEM", 1, (3,)), {}), (("DG", 1), {})]


def tagged_voronoi(comm):
    mesh = vemx.create_voronoi(comm, 20)
    mesh.cell_tags = vemx.mark_cells(mesh, {7: lambda x: x[0] < 0.5})
    mesh.physical_groups['Süd "<1>" \n/'] = (2, 7)
    mesh.crs = "EPSG:25832"
    return vemx.refine(mesh, [3, 4])


MESHES = {
    "voronoi": tagged_voronoi,
    "two cells": u_mesh,
    "solid": lambda comm: vemx.extrude(vemx.create_unit_square(comm, 2, 2, "hexagon"), [0, 0.5, 1]),
}


def random_functions(mesh):
    functions = []
    for element, options in PLANE if mesh.dim == 2 else SOLID:
        functions.append(randomised(vemx.functionspace(mesh, element, **options)))
        functions[-1].name = f"u/{len(functions)} ä"
    return functions


def assert_same_mesh(found, expected):
    assert all(map(np.array_equal, found.arrays(), expected.arrays()))
    assert found.physical_groups == expected.physical_groups
    for kind, (dim, tag) in expected.physical_groups.items():
        measure = ufl.dx if dim == expected.dim else ufl.ds
        sizes = [vemx.assemble(1 * measure(tag, domain=mesh)) for mesh in (found, expected)]
        assert sizes[0] == pytest.approx(sizes[1], rel=1e-13), kind


@pytest.mark.parallel
@pytest.mark.parametrize("kind", MESHES)
def test_a_file_loads_exactly_on_other_ranks(comm, folder, kind):
    mesh = MESHES[kind](comm)
    functions = random_functions(mesh)
    vemx.save(folder / "a:b" / "all.h5", *functions, time=0.1)
    alone = vemx.load(folder / "a:b" / "all.h5", MPI.COMM_SELF)
    assert (alone.time, alone.mesh.crs) == (0.1, mesh.crs)
    assert list(alone) == [function.name for function in functions]
    assert_same_mesh(alone.mesh, mesh)
    points = vemx.Points(0.013 + 0.9 * np.random.default_rng(0).random((9, mesh.dim)))
    for function in functions:
        assert points(alone[function.name]) == pytest.approx(points(function), rel=1e-9, abs=1e-9)
    # Back on all ranks, the cells are distributed as before, so the dofs are the same bit for bit.
    vemx.save(folder / f"{comm.rank}.h5", *alone.values())
    comm.barrier()
    again, first = vemx.load(folder / "0.h5", comm), vemx.load(folder / "a:b" / "all.h5", comm)
    assert again.time is None
    for function in functions:
        assert np.array_equal(again[function.name].x.array, first[function.name].x.array)
        owned = [f.x.array[: f.function_space.num_owned] for f in (function, again[function.name])]
        assert np.array_equal(*(np.sort(np.concatenate(comm.allgather(part))) for part in owned))


@pytest.mark.parallel
def test_an_h5py_without_mpi_serves_too(comm, folder, monkeypatch):
    monkeypatch.setattr(h5py, "get_config", lambda: type("Config", (), {"mpi": False}))
    mesh = vemx.create_unit_square(comm, 3, 3, "hexagon")
    vemx.write(folder / "mesh.h5", mesh)
    monkeypatch.undo()
    assert_same_mesh(vemx.read_mesh(folder / "mesh.h5", comm), mesh)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    mesh = vemx.create_unit_square(MPI.COMM_SELF, 3, 2)
    path = tmp_path_factory.mktemp("checkpoint") / "state.h5"
    vemx.save(path, randomised(vemx.functionspace(mesh, ("VEM", 2))), time=2)
    return path


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 7), st.booleans())
def test_damage_is_refused_or_harmless(saved, where, bit, cut):
    raw, damaged = bytearray(saved.read_bytes()), saved.with_name("damaged.h5")
    place = int(where * len(raw))
    raw[place] ^= 1 << bit
    damaged.write_bytes(raw[:place] if cut else raw)
    try:
        found = vemx.load(damaged, MPI.COMM_SELF)
    except ValueError as error:
        assert "damaged" in str(error) and "damaged.h5: " in str(error)
        return
    whole = vemx.load(saved, MPI.COMM_SELF)
    assert np.array_equal(found["f"].x.array, whole["f"].x.array) and found.time == 2
    assert all(map(np.array_equal, found.mesh.arrays(), whole.mesh.arrays()))


def described_as(file, **changes):
    text = json.dumps(json.loads(file.attrs["description"]) | changes).encode()
    file.attrs["description"], file.attrs["crc32"] = np.bytes_(text), zlib.crc32(text)


def linked(file):
    del file["mesh/points"]
    file["mesh/points"] = h5py.ExternalLink("other.h5", "points")


UNKNOWN = [{"name": "f", "space": {"family": "os.system", "degree": 1, "shape": []}}]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: described_as(file, version=2), "format version 2.*upgrade"),
        (lambda file: described_as(file, functions=UNKNOWN), "'os.system', which is unknown"),
        (lambda file: file["functions/0/1"].__setitem__(-1, 0.5), "functions/0/1 fails its check"),
        (lambda file: file.attrs.__delitem__("crc32"), "not a checkpoint.*xdmf"),
        (linked, "lacks the array mesh/points"),
    ],
)
def test_a_changed_file_names_the_cause(comm, folder, saved, change, message):
    def make():
        with h5py.File(shutil.copy(saved, folder), "r+") as file:
            change(file)

    on_root(comm, make)
    with pytest.raises(ValueError, match=f"state.h5: .*{message}"):
        vemx.load(folder / "state.h5", comm)


@pytest.mark.parallel
def test_bad_arguments_leave_the_older_file(comm, folder):
    V = vemx.functionspace(vemx.create_unit_square(comm, 2, 1), ("VEM", 1))
    u, path = interpolated(V, 1.0), folder / "state.h5"
    vemx.save(path, u)
    for things, time, message in [
        ((u, u.copy()), 0, "Two Functions are named 'f'"),
        ((u.projection(),), 0, "DOLFINx Function"),
        ((u,), np.nan, "finite number"),
    ]:
        with pytest.raises(ValueError, match=message):
            vemx.save(path, *things, time=time)
    with pytest.raises(FileNotFoundError):
        vemx.load(folder / "missing.h5", comm)
    with pytest.raises(KeyError, match=r"no Function 'u'. It has \['f'\]"):
        vemx.load(path, comm)["u"]
    assert os.listdir(folder) == ["state.h5"]


RUN = """
import os, signal, sys, numpy as np, ufl, vemx
from mpi4py import MPI
from vemx.io import hdf5

os.chdir(sys.argv[1])
if os.path.exists("state.h5"):
    state = vemx.load("state.h5")
    u, done = state["u"], round(state.time / 0.1)
else:
    mesh = vemx.create_unit_square(MPI.COMM_WORLD, 3, 3, "hexagon")
    u, done = vemx.Function(vemx.functionspace(mesh, ("VEM", 2)), "u"), 0
w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
x = ufl.SpatialCoordinate(u.function_space.mesh)
a = (10 * w * v + ufl.inner(ufl.grad(w), ufl.grad(v))) * ufl.dx
problem = vemx.LinearProblem(a, (10 * u + x[0]) * v * ufl.dx, u=u)
series = vemx.TimeSeries("heat.pvd", resume=True)
for step in range(done + 1, 7):
    series.write(problem.solve(), time=0.1 * step)
    if step == int(sys.argv[2]):
        hdf5._fill = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    if step % 2 == 0:
        vemx.save("state.h5", u, time=0.1 * step)
"""


@pytest.mark.long
def test_a_run_that_is_killed_while_saving_ends_as_an_unbroken_one(tmp_path):
    def run(name, killed_at):
        (tmp_path / name).mkdir(exist_ok=True)
        command = [sys.executable, "-c", RUN, tmp_path / name, str(killed_at)]
        return subprocess.run(command, timeout=120).returncode

    def files(name):
        found = filter(lambda path: path.is_file(), (tmp_path / name).rglob("*"))
        return {path.name: path.suffix == ".h5" or path.read_bytes() for path in found}

    assert run("broken", 4) == -signal.SIGKILL
    assert vemx.load(tmp_path / "broken" / "state.h5").time == 0.2
    assert run("broken", 0) == run("whole", 0) == 0
    assert files("broken") == files("whole") and len(files("whole")) == 8


@pytest.mark.parallel
def test_a_resumed_series_goes_on_after_its_last_whole_step(comm, folder):
    mesh, path = vemx.create_unit_square(comm, 1, 1), folder / "run.pvd"
    series = vemx.TimeSeries(path, resume=True)
    for time in (1, 2, 3):
        series.write(mesh, time=time)
    on_root(comm, lambda: os.truncate(folder / "run_steps" / "000002.vtu", 100))
    series = vemx.TimeSeries(path, resume=True)
    with pytest.raises(ValueError, match="1.5 does not follow.*2.0.*none between"):
        series.write(mesh, time=1.5)
    series.write(mesh, time=2.5)
    assert path.read_text().count("timestep") == 3 and 'timestep="2.5"' in path.read_text()
    assert vemx.read_mesh(folder / "run_steps" / "000002.vtu", comm).num_cells == 1
    on_root(comm, lambda: path.write_text("<VTKFile"))
    with pytest.raises(ValueError, match="Cannot resume .*run.pvd: It is damaged"):
        vemx.TimeSeries(path, resume=True).write(mesh, time=4)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", MESHES)
def test_pieces_make_up_the_mesh_and_its_fields(comm, folder, kind):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    mesh, path = MESHES[kind](comm), folder / "a&b.pvtu"
    u = interpolated(vemx.functionspace(mesh, ("VEM", 1)), lambda x: x[0] - 2 * x[1])
    for resolved in (True, False):
        vemx.write(path, u, u.gradient(), resolved=resolved)
        reader = vtkXMLPUnstructuredGridReader(file_name=str(path))
        reader.Update()
        grid = reader.GetOutput()
        x, y, _ = vtk_to_numpy(grid.GetPoints().GetData()).T
        assert vtk_to_numpy(grid.GetPointData().GetArray("f")) == pytest.approx(x - 2 * y)
        comm.barrier()
    assert grid.GetNumberOfCells() == mesh.num_cells
    assert len(os.listdir(folder / "a&b_pieces")) == min(comm.size, mesh.num_cells)
    assert_same_mesh(vemx.read_mesh(path, comm), mesh)


def test_an_evolution_goes_on_from_a_checkpoint(comm, folder):
    def run(V, after=None):
        u, v, t = ufl.TrialFunction(V), ufl.TestFunction(V), dolfinx.fem.Constant(V.mesh, 0.0)
        a, times = (1 + t) * stiffness(u, v), [0, 0.1, 0.35, 0.5]
        evolution = vemx.Evolution(u * v * ufl.dx, a, times=times, dt=0.1, time=t, initial=1.0)
        return list(evolution.run(t * v * ufl.ds(1), after=after))

    unbroken = run(vemx.functionspace(vemx.create_unit_square(comm, 2, 2), ("VEM", 2)))
    vemx.save(folder / "state.h5", unbroken[1][1], time=unbroken[1][0])
    state = vemx.load(folder / "state.h5", comm)
    resumed = run(state["u"].function_space, (state.time, state["u"]))
    assert [time for time, _ in resumed] == [0.35, 0.5]
    assert resumed[-1][1].x.array == pytest.approx(unbroken[-1][1].x.array, rel=1e-13)
    assert run(state["u"].function_space, resumed[-1]) == []


def test_the_command_line_converts_to_a_checkpoint(comm, folder):
    mesh = tagged_voronoi(comm)
    vemx.write(folder / "site.vtu", mesh)
    assert main(["mesh", "convert", str(folder / "site.vtu"), str(folder / "site.h5")]) == 0
    assert_same_mesh(vemx.load(folder / "site.h5", comm).mesh, mesh)
    assert (
        main(
            ["solve", str(folder / "site.h5"), "--point", "0.4", "0.4", "-o", str(folder / "u.h5")]
        )
        == 0
    )
    assert list(vemx.load(folder / "u.h5", comm)) == ["u"]

"""Live Gmsh models, and the files that Gmsh writes of them."""

import numpy as np
import pytest

import vemx
from vemx.io.formats.gmsh_elements import element_type
from vemx.mesh.shapes import measure
from vemx.parallel import from_root, on_root

from support import patch_error

gmsh = pytest.importorskip("gmsh")

FORMATS = [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)]
GROUPS = {"clay": (2, 10), "coarse s\xe4nd": (2, 20), "left": (1, 1), "fault": (1, 2)}


@pytest.fixture
def model():
    """Triangles on [0, 1] x [0, 1] and quadrilaterals on [1, 3] x [0, 1], not yet meshed."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    for x, y in [(0, 0), (1, 0), (3, 0), (3, 1), (1, 1), (0, 1), (9, 9)]:
        geo.addPoint(x, y, 0, 0.5)
    for ends in [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5)]:
        geo.addLine(*ends)
    for loop in ([1, 7, 5, 6], [2, 3, 4, -7]):
        geo.addPlaneSurface([geo.addCurveLoop(loop)])
    geo.mesh.setRecombine(2, 2)
    geo.synchronize()
    for (name, (dim, tag)), entity in zip(GROUPS.items(), (1, 2, 6, 7), strict=True):
        gmsh.model.addPhysicalGroup(dim, [entity], tag, name)
    yield gmsh.model
    if gmsh.isInitialized():
        gmsh.finalize()


def convert(comm, folder, way):
    if way is None:
        return vemx.from_gmsh(gmsh.model if comm.rank == 0 else None, comm)
    gmsh.option.setNumber("Mesh.MshFileVersion", way[0])
    gmsh.option.setNumber("Mesh.Binary", way[1])
    on_root(comm, lambda: gmsh.write(str(folder / "a.msh")))
    return vemx.read_mesh(folder / "a.msh", comm)


def check_tags(mesh):
    assert mesh.area == pytest.approx(3)
    assert GROUPS.items() <= mesh.physical_groups.items()
    data = mesh.polygons.gathered()
    if mesh.comm.rank == 0:
        assert (data.cell_tags == np.where(measure(data).centroid[:, 0] < 1, 10, 20)).all()
        x = data.points[[data.corners, data.ends], 0]
        assert ((data.edge_tags == 1) == np.isclose(x, 0).all(axis=0)).all()
        assert ((data.edge_tags == 2) == np.isclose(x, 1).all(axis=0)).all()


@pytest.mark.parametrize("way", [pytest.param(None, marks=pytest.mark.parallel), *FORMATS], ids=str)
def test_cells_tags_and_names_are_kept(comm, folder, model, way):
    model.mesh.generate(2)
    mesh = convert(comm, folder, way)
    check_tags(mesh)
    elements = [model.mesh.getElements(2, surface)[2] for surface in (1, 2)]
    corners = [model.mesh.getNode(n)[0][:2] for n in np.concatenate(elements[0] + elements[1])]
    cells, points, _ = mesh.arrays()
    np.testing.assert_allclose(points[cells], corners, atol=1e-14)
    if way is None:
        assert patch_error(mesh, 2) < 1e-10


@pytest.mark.parametrize("way", [None, *FORMATS], ids=str)
def test_the_smallest_of_several_groups_gives_the_tag(comm, folder, model, way):
    model.addPhysicalGroup(2, [1, 2], 5, "all")
    model.addPhysicalGroup(1, [1, 2, 3, 4, 5, 6], 9, "wall")
    model.mesh.generate(2)
    with pytest.warns(vemx.VemxWarning, match="several physical groups") as told:
        check_tags(convert(comm, folder, way))
    assert ["5 ('all')" in str(told[0].message), "9 ('wall')" in str(told[1].message)] == [True] * 2


@pytest.mark.parametrize("way", [None, *FORMATS], ids=str)
def test_high_order_cells_are_straightened_with_a_warning(comm, folder, model, way):
    model.mesh.generate(2)
    model.mesh.setOrder(3)
    with pytest.warns(vemx.VemxWarning, match="Straightened"):
        check_tags(convert(comm, folder, way))


@pytest.mark.parametrize("way", [None, *FORMATS], ids=str)
def test_partitions_change_nothing(comm, folder, model, way):
    model.mesh.generate(2)
    gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
    model.mesh.partition(3)
    check_tags(convert(comm, folder, way))


@pytest.mark.parametrize("way", FORMATS[2:], ids=str)
def test_parametric_coordinates_and_other_nodes_change_nothing(comm, folder, model, way):
    model.mesh.generate(2)
    gmsh.option.setNumber("Mesh.SaveParametric", 1)
    gmsh.option.setNumber("Mesh.SaveAll", 1)
    check_tags(convert(comm, folder, way))


def test_a_tagged_line_that_is_no_edge_is_reported(comm, model):
    line = model.geo.addLine(4, 7)
    model.geo.synchronize()
    model.addPhysicalGroup(1, [line], 33)
    model.mesh.generate(2)
    with pytest.warns(vemx.VemxWarning, match=r"Ignored .* tags \[33\]"):
        check_tags(vemx.from_gmsh(model, comm))


def test_nothing_in_or_beside_a_file_is_run_and_the_session_is_left_alone(
    comm, folder, model, capfd
):
    script = f'Printf("ran") > "{folder}/trace";\n'
    from_root(comm, lambda: [(folder / n).write_text(script) for n in ("a.msh.opt", "b.msh")])
    model.mesh.generate(2)
    before = model.list(), model.getCurrent(), model.getEntities()
    check_tags(convert(comm, folder, FORMATS[2]))
    with pytest.raises(ValueError, match="not a Gmsh mesh"):
        vemx.read_mesh(folder / "b.msh", comm)
    assert not (folder / "trace").exists()
    assert (model.list(), model.getCurrent(), model.getEntities()) == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.parallel
def test_a_model_without_a_mesh_is_refused(comm, model):
    with pytest.raises(ValueError, match="no cells"):
        vemx.from_gmsh(model, comm)
    with pytest.raises(ValueError, match="read_mesh"):
        vemx.from_gmsh("a.msh", comm)
    gmsh.finalize()
    with pytest.raises(ValueError, match="before gmsh.finalize"):
        vemx.from_gmsh(model, comm)


@pytest.mark.parametrize("ghosts", [0, 1])
@pytest.mark.parametrize("way", FORMATS, ids=str)
def test_a_piece_of_a_split_mesh_is_reported(tmp_path, model, way, ghosts):
    model.mesh.generate(2)
    gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", ghosts)
    gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
    gmsh.option.setNumber("Mesh.MshFileVersion", way[0])
    gmsh.option.setNumber("Mesh.Binary", way[1])
    model.mesh.partition(2)
    gmsh.write(str(tmp_path / "a.msh"))
    for piece in (1, 2):
        with pytest.warns(vemx.VemxWarning) as told:
            vemx.read_mesh(tmp_path / f"a_{piece}.msh")
        assert any(f"only partition {piece} of" in str(w.message) for w in told)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 1)])
@pytest.mark.parametrize("parametric", [0, 1])
def test_every_version_is_read_with_or_without_parameters(
    comm, folder, model, version, binary, parametric
):
    model.mesh.generate(2)
    gmsh.option.setNumber("Mesh.SaveParametric", parametric)
    check_tags(convert(comm, folder, (version, binary)))


@pytest.mark.parametrize("order", range(2, 11))
@pytest.mark.parametrize("incomplete", [False, True])
def test_the_elements_of_every_order_have_gmshs_numbers_of_nodes(model, order, incomplete):
    for shape, corners in (("Line", 2), ("Triangle", 3), ("Quadrangle", 4)):
        kind = model.mesh.getElementType(shape, order, incomplete)
        complete = {2: order + 1, 3: (order + 1) * (order + 2) // 2, 4: (order + 1) ** 2}[corners]
        nodes = corners * order if incomplete and corners > 2 else complete
        assert element_type(kind)[:2] == (corners, nodes)


@pytest.mark.parametrize("way", FORMATS, ids=str)
def test_an_appended_view_changes_nothing(comm, folder, model, way):
    model.mesh.generate(2)
    convert(comm, folder, way)
    view, nodes = gmsh.view.add("head"), model.mesh.getNodes()[0]
    gmsh.view.addHomogeneousModelData(view, 0, "", "NodeData", nodes, np.ones(len(nodes)))
    gmsh.view.write(view, str(folder / "a.msh"), append=True)
    check_tags(vemx.read_mesh(folder / "a.msh", comm))

"""3D files. Most are written by Gmsh, VTK or DOLFINx, and tags are checked by where they lie."""

import csv
import gzip
import warnings

import dolfinx
import gmsh
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.io import savemat
from scipy.spatial import ConvexHull

import vemx
from vemx.io.formats import solids
from vemx.io.formats.gmsh_elements import _TYPES
from vemx.mesh.data import UNTAGGED
from vemx.parallel import VemxWarning, on_root


def tagged(mesh):
    """For cells and for faces, the measure and the centroid of what each tag covers."""
    data = mesh.comm.bcast(mesh.topology.gathered())
    cells, faces, seen = {}, {}, set()
    for cell in range(data.num_cells):
        for side in range(*data.side_offsets[cell : cell + 2]):
            ring = data.corners[slice(*data.sides.offsets[side : side + 2])]
            a, b, c = data.points[ring[0]], data.points[ring[1:-1]], data.points[ring[2:]]
            normals = np.cross(b - a, c - a)
            if data.cell_tags is not None and (tag := data.cell_tags[cell]) != UNTAGGED:
                volumes = normals @ a / 6
                cells[tag] = cells.get(tag, 0) + np.r_[volumes.sum(), volumes @ (a + b + c) / 4]
            tag = UNTAGGED if data.sides.cell_tags is None else data.sides.cell_tags[side]
            if tag != UNTAGGED and frozenset(ring) not in seen:
                seen.add(frozenset(ring))
                areas = normals @ normals.sum(0) / np.linalg.norm(normals.sum(0)) / 2
                faces[tag] = faces.get(tag, 0) + np.r_[areas.sum(), areas @ (a + b + c) / 3]
    return [
        {int(tag): tuple(np.r_[m[0], m[1:] / m[0]].round(9).tolist()) for tag, m in part.items()}
        for part in (cells, faces)
    ]


def read(comm, folder, files, **options):
    """Write some files, and read the first."""

    def save():
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)

    on_root(comm, save)
    return vemx.read_mesh(folder / next(iter(files)), comm, **options)


@pytest.fixture
def running_gmsh():
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield
    gmsh.finalize()


@pytest.fixture
def model(running_gmsh):
    """Hexahedra and prisms below z = 1, and above it tetrahedra with pyramids between."""
    geo = gmsh.model.geo
    geo.addPoint(0, 0, 0)
    lines = [geo.extrude([(0, point)], 1, 0, 0, [2])[1:2] for point in (1, 2)]
    floors = [geo.extrude(lines[i], 0, 1, 0, [2], recombine=i == 0)[1] for i in (0, 1)]
    lower = geo.extrude(floors, 0, 0, 1, [2], recombine=True)
    upper = geo.extrude([lower[0]], 0, 0, 1)
    geo.synchronize()
    gmsh.model.addPhysicalGroup(3, [lower[1][1], lower[7][1]], 1, "rock")
    gmsh.model.addPhysicalGroup(3, [upper[1][1]], 2, "soil")
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in floors], 3, "floor")
    gmsh.model.addPhysicalGroup(2, [lower[0][1]], 4, "contact")
    gmsh.model.addPhysicalGroup(1, [1], 5, "wire")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
    gmsh.model.mesh.generate(3)
    assert set(gmsh.model.mesh.getElementTypes(3)) == {4, 5, 6, 7}
    return gmsh.model


MODEL_TAGS = [
    {1: (2, 1, 0.5, 0.5), 2: (1, 0.5, 0.5, 1.5)},
    {3: (2, 1, 0.5, 0), 4: (1, 0.5, 0.5, 1)},
]
MODEL_GROUPS = {"rock": (3, 1), "soil": (3, 2), "floor": (2, 3), "contact": (2, 4)}


@pytest.mark.long
def test_the_element_types_are_those_of_gmsh(running_gmsh):
    # Gmsh has no properties for the prisms above order 2.
    for kind in (k for k, found in _TYPES.items() if found.corners != 6 or found.nodes < 20):
        _, dim, _, nodes, _, corners = gmsh.model.mesh.getElementProperties(kind)
        assert _TYPES[kind] == (corners, nodes, dim)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("version", "binary", "order"),
    [(None, 0, 1), (4.1, 0, 1), (4.1, 1, 2), (2.2, 0, 3), (2.2, 1, 1), (None, 0, 4)],
)
def test_gmsh_gives_all_four_solids_with_their_groups(comm, folder, model, version, binary, order):
    model.mesh.setOrder(order)
    if version:
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        on_root(comm, lambda: gmsh.write(str(folder / "a.msh")))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mesh = vemx.read_mesh(folder / "a.msh", comm) if version else vemx.from_gmsh(model, comm)
    assert all("Straightened" in str(warning.message) for warning in caught)
    assert comm.bcast(len(caught)) == (order > 1)
    assert mesh.num_cells == sum(map(len, model.mesh.getElements(3)[1]))
    assert tagged(mesh) == MODEL_TAGS
    assert mesh.physical_groups == MODEL_GROUPS


@pytest.mark.long
def test_a_partitioned_model_is_whole_and_a_piece_warns(comm, folder, model):
    model.mesh.partition(2)
    gmsh.write(str(folder / "a.msh"))
    assert tagged(vemx.read_mesh(folder / "a.msh", comm)) == MODEL_TAGS
    assert tagged(vemx.from_gmsh(model, comm)) == MODEL_TAGS
    gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
    gmsh.write(str(folder / "b.msh"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        vemx.read_mesh(folder / "b_2.msh", comm)
    assert any("only partition 2" in str(warning.message) for warning in caught)


def test_a_file_without_its_volumes_says_so(comm, folder, model):
    model.removePhysicalGroups([(3, 1), (3, 2)])
    gmsh.write(str(folder / "a.msh"))
    with pytest.raises(ValueError, match="put the volumes into one"):
        vemx.read_mesh(folder / "a.msh", comm)


@pytest.mark.parametrize("suffix", [".vtk", ".inp"])
def test_gmshs_other_formats_give_the_same_mesh(comm, folder, model, suffix):
    gmsh.option.setNumber("Mesh.SaveElementTagType", 2)
    gmsh.write(str(folder / f"a{suffix}"))
    cells, faces = tagged(vemx.read_mesh(folder / f"a{suffix}", comm))
    assert sorted(cells.values()) == sorted(MODEL_TAGS[0].values())
    assert sorted(faces.values()) == sorted(MODEL_TAGS[1].values())


@pytest.mark.parallel
@pytest.mark.parametrize("way", ["memory", "xdmf"])
@pytest.mark.parametrize("kind", ["tetrahedron", "hexahedron"])
def test_dolfinx_meshes_keep_their_tags(comm, folder, kind, way):
    source = dolfinx.mesh.create_unit_cube(comm, 2, 2, 1, dolfinx.mesh.CellType[kind])
    source.topology.create_connectivity(2, 3)

    def tags(dim, where, value, name):
        found = dolfinx.mesh.locate_entities(source, dim, where)
        result = dolfinx.mesh.meshtags(source, dim, found, np.full(len(found), value, np.int32))
        result.name = name
        return result

    cells = tags(3, lambda x: x[0] < 0.6, 7, "zones")
    faces = tags(2, lambda x: np.isclose(x[1], 0.5), 8, "walls")
    if way == "xdmf":
        with dolfinx.io.XDMFFile(comm, folder / "a.xdmf", "w") as file:
            file.write_mesh(source)
            file.write_meshtags(cells, source.geometry)
            file.write_meshtags(faces, source.geometry)
        mesh = vemx.read_mesh(folder / "a.xdmf", comm)
    else:
        mesh = vemx.from_dolfinx(source, cells, faces, physical_groups={"wall": (2, 8)})
        assert mesh.physical_groups == {"wall": (2, 8)}
    assert np.isclose(mesh.volume, 1)
    assert tagged(mesh) == [{7: (0.5, 0.25, 0.5, 0.5)}, {8: (1, 0.5, 0.5, 0.5)}]


def test_dolfinx_prisms_are_read(comm):
    source = dolfinx.mesh.create_unit_cube(comm, 2, 1, 1, dolfinx.mesh.CellType.prism)
    mesh = vemx.from_dolfinx(source)
    assert (mesh.num_cells, round(mesh.volume, 12)) == (4, 1)


CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
SHAPES = {"tet": [0, 1, 3, 4], "pyramid": [0, 1, 2, 3, 4], "wedge": [0, 1, 3, 4, 5, 7]}
SHAPES["hex"] = list(range(8))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(list(SHAPES.values())), st.integers(0, 10**6))
def test_the_faces_of_any_affine_solid_point_outward(corners, seed):
    random = np.random.default_rng(seed)
    points = np.array(CUBE) @ random.normal(size=(3, 3)) + random.normal(size=3)
    counts = np.array([len(corners)])
    _, sizes, rings = solids.all_faces(np.array(corners), 0 * counts, counts, points)
    fans = [r[[0, i, i + 1]] for r in np.split(rings, sizes.cumsum()) for i in range(1, len(r) - 1)]
    assert np.isclose(np.linalg.det(points[fans]).sum() / 6, ConvexHull(points[corners]).volume)


def numbered(rows, start=1, separator=" "):
    return "".join(separator.join(map(str, (i, *row))) + "\n" for i, row in enumerate(rows, start))


def centres(shape, faces):
    """Of faces that a manual lists by digits. On these solids they are the corners' means."""
    points = np.array(CUBE)[SHAPES[shape]]
    return [points[[int(digit) - 1 for digit in face]].mean(axis=0) for face in faces.split()]


@pytest.mark.parametrize(
    ("shape", "faces"),
    [
        ("tet", "123 142 243 341"),
        ("wedge", "123 465 1452 2563 3641"),
        ("hex", "1234 5876 1562 2673 3784 4851"),
    ],
)
def test_abaqus_surfaces_follow_its_numbering_of_faces(comm, folder, shape, faces):
    points, expected = np.array(CUBE)[SHAPES[shape]], centres(shape, faces)
    nodes = np.arange(len(points)) + 1
    text = f"*Node\n{numbered(points, 1, ', ')}*Element, type=C3D{len(nodes)}, elset=Body\n"
    text += numbered([nodes], 1, ", ")
    text += "".join(f"*Surface, name=F{i}\nBody, S{i}\n" for i in range(1, len(expected) + 1))
    mesh = read(comm, folder, {"a.inp": text})
    found, groups = tagged(mesh)[1], mesh.physical_groups
    assert groups["Body"][0] == 3
    assert np.allclose([found[groups[f"F{i + 1}"][1]][1:] for i in range(len(found))], expected)


def test_a_collapsed_brick_is_a_prism(comm, folder):
    text = f"*Node\n{numbered(CUBE, 1, ', ')}*Element, type=C3D8R\n1, 1, 2, 3, 3, 5, 6, 7, 7\n"
    with warnings.catch_warnings(action="ignore", category=VemxWarning):
        mesh = read(comm, folder, {"a.inp": text})
    assert (mesh.num_facets, round(mesh.volume, 12)) == (5, 0.5)


@pytest.mark.parametrize(
    ("shape", "faces"),
    [
        pytest.param("tet", "124 234 143 132", marks=pytest.mark.long),
        pytest.param("pyramid", "125 235 345 415 1432", marks=pytest.mark.long),
        pytest.param("wedge", "1254 2365 1463 132 456", marks=pytest.mark.long),
        ("hex", "1265 2376 3487 1584 1432 5678"),
    ],
)
def test_exodus_side_sets_follow_its_numbering_of_faces(comm, folder, shape, faces):
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        import netCDF4

    points, expected = np.array(CUBE, float)[SHAPES[shape]], centres(shape, faces)
    with netCDF4.Dataset(folder / "a.exo", "w") as file:
        lengths = {"num_dim": 3, "num_nodes": len(points), "num_el_blk": 1, "num_el_in_blk1": 1}
        for name, length in (lengths | {"num_side_sets": len(expected)}).items():
            file.createDimension(name, length)
        file.createVariable("coord", "f8", ("num_dim", "num_nodes"))[:] = points.T
        connect = file.createVariable("connect1", "i4", ("num_el_in_blk1", "num_nodes"))
        connect[:], connect.elem_type = np.arange(len(points)) + 1, shape.upper()
        for side in range(1, len(expected) + 1):
            file.createVariable(f"elem_ss{side}", "i4", ("num_el_blk",))[:] = 1
            file.createVariable(f"side_ss{side}", "i4", ("num_el_blk",))[:] = side
    found = tagged(vemx.read_mesh(folder / "a.exo", comm))[1]
    assert np.allclose([found[side][1:] for side in sorted(found)], expected)


# A house: the unit cube with a pyramid of height 3 on it. The faces point either way.
POINTS = [*CUBE, (0.5, 0.5, 4)]
FACES = [[4, 5, 6, 7], [0, 1, 2, 3], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
FACES += [[4, 5, 8], [5, 6, 8], [6, 7, 8], [7, 4, 8]]
CELLS = [[0, 1, 2, 3, 4, 5], [0, 6, 7, 8, 9]]
ROOM, ROOF, FLOOR = (1, 0.5, 0.5, 0.5), (1, 0.5, 0.5, 1.75), (1, 0.5, 0.5, 0)
NODE = "# vertices\n9 3 0 0\n" + numbered(POINTS, 0)
ELE = "2 0\n" + "".join(
    f"{i} {len(cell)}\n" + numbered([(len(FACES[f]), *FACES[f]) for f in cell], 0)
    for i, cell in enumerate(CELLS)
)
POLYDIM = {
    "Cell0Ds.csv": "Id;Marker;Active;X;Y;Z\n" + numbered([(0, 1, *p) for p in POINTS], 0, ";"),
    "Cell2Ds.csv": "Id;Marker;Active;NumVertices;Vertices;NumEdges;Edges\n"
    + numbered([(9 * (i == 1), 1, len(f), *f, 0) for i, f in enumerate(FACES)], 0, ";"),
    "Cell3Ds.csv": "Id;Marker;Active;NumVertices;Vertices;NumEdges;Edges;NumFaces;Faces\n"
    + numbered([(i + 1, 1, 1, 0, 2, 0, 0, len(c), *c) for i, c in enumerate(CELLS)], 0, ";")
    + "2;5;0;0;0;1;77\n",
}
TESS = (
    "***tess\n **format\n 3.5\n **general\n 3 standard\n **cell\n 2\n *id\n 11\n 12\n *group\n"
    f" 1 1\n **vertex\n 9\n{numbered([(*p, 0) for p in POINTS])} **face\n 10\n"
    + "".join(
        f"{i} {len(f)} {' '.join(str(v + 1) for v in f)}\n 0\n 0 0 0 1\n 0 0 0 0 0\n"
        for i, f in enumerate(FACES, 1)
    )
    + " **polyhedron\n 2\n 1 6 1 -2 3 4 5 6\n 2 5 -1 7 8 9 10\n **domain\n *general\n planes\n"
    " *face\n 1\n 5 4 1 2 3 4\n 4 1 2 3 4\n plane\n 4 0 0 0 1\n z0\n 1 2\n***end\n"
)
TETGEN = {
    "a.ele": "2 4 1\n1 1 2 3 4 7\n2 1 2 3 5 8\n",
    "a.node": "5 3 0 0\n1 0 0 0\n2 3 0 0\n3 0 3 0\n4 0 0 2\n5 0 0 -4\n",
    "a.face": "2 1\n1 1 3 2 -4\n2 1 2 4 0\n",
}
TETGEN_TAGS = [{7: (3, 0.75, 0.75, 0.5), 8: (6, 0.75, 0.75, -1)}, {-4: (4.5, 1, 1, 0)}]
DOLFIN = """<dolfin><mesh celltype="tetrahedron" dim="3"><vertices size="5">
<vertex index="0" x="0" y="0" z="0"/><vertex index="1" x="3" y="0" z="0"/>
<vertex index="2" x="0" y="3" z="0"/><vertex index="3" x="0" y="0" z="2"/>
<vertex index="4" x="0" y="0" z="-4"/></vertices><cells size="2">
<tetrahedron index="0" v0="0" v1="1" v2="2" v3="3"/>
<tetrahedron index="1" v0="0" v1="1" v2="2" v3="4"/></cells><domains>
<mesh_value_collection dim="2"><value cell_index="1" local_entity="3" value="-4"/>
</mesh_value_collection><mesh_value_collection dim="3">
<value cell_index="0" local_entity="0" value="7"/><value cell_index="1" local_entity="0" value="8"/>
</mesh_value_collection></domains></mesh></dolfin>"""
XDMF = f"""<Xdmf><Domain><Grid Name="house"><Geometry GeometryType="XYZ">
<DataItem Dimensions="9 3">{" ".join(map(str, np.ravel(POINTS)))}</DataItem></Geometry>
<Topology TopologyType="Mixed"><DataItem DataType="Int">9 0 1 2 3 4 5 6 7 7 4 5 6 7 8 5 0 1 2 3
</DataItem></Topology><Attribute Name="region" Center="Cell"><DataItem DataType="Int">1 2 9
</DataItem></Attribute></Grid></Domain></Xdmf>"""
VTK = f"""# vtk DataFile Version 4.2\nhouse\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 9 float
{" ".join(map(str, np.ravel(POINTS)))}\nCELLS 3 37\n4 0 1 2 3
22 5 4 7 6 5 4 3 4 5 8 3 5 6 8 3 6 7 8 3 7 4 8\n8 0 1 3 2 4 5 7 6\nCELL_TYPES 3\n9 42 11
CELL_DATA 3\nSCALARS material int\nLOOKUP_TABLE default\n9 2 1\n"""
MEDIT = f"""MeshVersionFormatted 2\nDimension 3\nVertices 9
{" ".join(f"{x} {y} {z} 0" for x, y, z in POINTS)}\nQuadrilaterals 2\n1 2 3 4 9\n1 2 6 5 0
Hexahedra 1\n1 2 3 4 5 6 7 8 1\nPyramids 1\n5 6 7 8 9 2\nEnd"""
HOUSE_TAGS = [{1: ROOM, 2: ROOF}, {9: FLOOR}]


@pytest.mark.parametrize(
    ("files", "volume", "tags", "groups"),
    [
        ({"a.ele": ELE, "a.node": NODE}, 2, [{}, {}], {}),
        (POLYDIM, 2, HOUSE_TAGS, {}),
        ({"a.tess": TESS}, 2, [{11: ROOM, 12: ROOF}, {5: FLOOR}], {"z0": (2, 5)}),
        (TETGEN, 9, TETGEN_TAGS, {}),
        ({"a.xml": DOLFIN}, 9, TETGEN_TAGS, {}),
        ({"a.xdmf": XDMF}, 2, HOUSE_TAGS, {}),
        ({"a.vtk": VTK}, 2, HOUSE_TAGS, {}),
        ({"a.mesh": MEDIT}, 2, HOUSE_TAGS, {}),
    ],
    ids=["hardcore", "polydim", "neper", "tetgen", "dolfin", "xdmf", "vtk", "medit"],
)
def test_two_cells_are_read_with_their_tags(comm, folder, files, volume, tags, groups):
    mesh = read(comm, folder, files)
    assert (mesh.num_cells, round(mesh.volume, 12)) == (2, volume)
    assert (tagged(mesh), mesh.physical_groups) == (tags, groups)


def test_nepers_groups_can_be_the_tags(comm, folder):
    mesh = read(comm, folder, {"a.tess": TESS}, tags="group")
    assert tagged(mesh) == [{1: (2, 0.5, 0.5, 1.125)}, {5: FLOOR}]


def test_a_plane_tessellation_is_read(comm, folder):
    text = (
        "***tess\n**general\n2 standard\n**vertex\n3\n1 0 0 0 0\n2 2 0 0 0\n3 0 1 0 0\n**edge\n3\n"
        "1 1 2 0\n2 2 3 0\n3 3 1 0\n**face\n1\n1 3 1 3 2\n3 1 2 3\n0 0 0 1\n0 0 0 0 0\n**domain\n"
        "*edge\n1\n1 2 1 2\nline\n0\ny0\n1 1\n***end\n"
    )
    mesh = read(comm, folder, {"a.tess": text})
    assert (mesh.dim, mesh.area, mesh.physical_groups) == (2, 1, {"y0": (1, 1)})
    ds = ufl.Measure("ds", domain=mesh, subdomain_data=mesh.facet_tags)
    assert np.isclose(vemx.assemble(1 * ds(1)), 2)


def test_mvems_cells_of_faces_are_read(comm, folder):
    def cell_array(entries):
        array = np.empty((len(entries), 1), dtype=object)
        for i, entry in enumerate(entries):
            array[i, 0] = entry
        return array

    cells = cell_array([cell_array([np.add(FACES[f], 1) for f in cell]) for cell in CELLS])
    savemat(folder / "a.mat", {"node3": np.array(POINTS), "elem3": cells})
    assert np.allclose(vemx.read_mesh(folder / "a.mat", comm).centroids(), [ROOM[1:], ROOF[1:]])


@pytest.mark.long
def test_nested_cell_arrays_of_version_7_3_are_read(comm, folder):
    import h5py

    with h5py.File(folder / "a.mat", "w", userblock_size=512) as file:

        def stored(values):
            kind = h5py.ref_dtype if isinstance(values[0], h5py.Reference) else float
            return file.create_dataset(f"#{len(file)}", data=np.array([values], dtype=kind)).ref

        cells = [stored([stored(np.add(FACES[f], 1)) for f in cell]) for cell in CELLS]
        file["elem3"], file["node3"] = np.array([cells], h5py.ref_dtype), np.transpose(POINTS)
    assert np.allclose(vemx.read_mesh(folder / "a.mat", comm).centroids(), [ROOM[1:], ROOF[1:]])


@pytest.mark.long
def test_a_ghost_polyhedron_is_left_out(comm, folder):
    ghosts = VTK + "SCALARS vtkGhostType unsigned_char\nLOOKUP_TABLE default\n"
    pieces = '<VTKFile><Piece Source="a.vtk"/><Piece Source="b.vtk"/></VTKFile>'
    files = {"a.pvtu": pieces, "a.vtk": ghosts + "0 1 0\n", "b.vtk": ghosts + "1 0 1\n"}
    mesh = read(comm, folder, files)
    assert (mesh.num_facets, tagged(mesh)) == (10, HOUSE_TAGS)


def foam_case(points=POINTS, binary=False):
    def file(name, kind, body, form="ascii"):
        head = f"/* banner */\nFoamFile\n{{\n version 2.0;\n format {form};\n class {kind};\n"
        body = body if isinstance(body, bytes) else body.encode()
        return {f"constant/polyMesh/{name}": f"{head} object {name};\n}}\n// *\n".encode() + body}

    def listed(items):
        return f"{len(items)}\n(\n" + "\n".join(map(str, items)) + "\n)\n"

    def patch(name, start, count):
        return f"{name} {{ type wall; inGroups 1(wall); nFaces {count}; startFace {start}; }}"

    faces = [f[::-1] if i == 1 else f for i, f in enumerate(FACES)]
    text = listed([f"({' '.join(map(str, point))})" for point in points])
    raw = b"9\n(" + np.array(points, "<f8").tobytes() + b")\n"
    patches = [
        patch("floor", 1, 1),
        patch("unused", 2, 0),
        patch("walls", 2, 4),
        patch("top", 6, 4),
    ]
    zones = ["attic { type cellZone; cellLabels List<label> 1(1); }"]
    return (
        {"case.foam": ""}
        | file("points", "vectorField", *((raw, "binary") if binary else (text,)))
        | file("faces", "faceList", listed([f"{len(f)}({' '.join(map(str, f))})" for f in faces]))
        | file("owner", "labelList", listed([0] * 6 + [1] * 4))
        | file("neighbour", "labelList", listed([1]))
        | file("boundary", "polyBoundaryMesh", listed(patches))
        | file("cellZones", "regIOobject", listed(zones))
    )


def test_an_openfoam_case_gives_zones_and_patches_and_runs_nothing(comm, folder):
    code = f'startTime #codeStream {{ code #{{ system("touch {folder}/ran"); #}}; }};'
    mesh = read(comm, folder, foam_case() | {"system/controlDict": code})
    cells, faces = tagged(mesh)
    assert mesh.physical_groups == {
        "attic": (3, 1),
        "floor": (2, 1),
        "walls": (2, 2),
        "top": (2, 3),
    }
    assert (cells, faces[1], faces[2]) == ({1: ROOF}, FLOOR, (4, 0.5, 0.5, 0.5))
    assert not (folder / "ran").exists()


@pytest.mark.long
def test_a_packed_binary_case_keeps_map_coordinates(comm, folder):
    points = np.add(POINTS, [512345.678, 5412345.678, 0.1])
    files = foam_case(points, binary=True)
    name = "constant/polyMesh/points"
    files[f"{name}.gz"] = gzip.compress(files.pop(name))
    read(comm, folder, files)
    assert (vemx.read_mesh(folder, comm).arrays()[1] == points).all()


@pytest.mark.long
def test_a_baffle_and_a_later_mesh_warn(comm, folder):
    files, mesh = foam_case() | {"2/polyMesh/points": ""}, "constant/polyMesh/"
    files = changed(files, mesh + "faces", b"10\n(\n", b"11\n(\n4(7 6 5 4)\n")
    files = changed(files, mesh + "owner", b"10\n(\n", b"11\n(\n1\n")
    files = changed(files, mesh + "neighbour", b"1\n(\n1\n", b"0\n(\n")
    files[mesh + "boundary"] = files[mesh + "boundary"].partition(b"4\n(")[0]
    files[mesh + "boundary"] += b"1\n(all { type wall; nFaces 11; startFace 0; })"
    with pytest.warns(VemxWarning) as caught:
        read(comm, folder, files)
    assert ["baffle" in str(caught[0].message), "time 2" in str(caught[1].message)] == [True, True]


def changed(files, name, old, new):
    assert old in files[name]
    return files | {name: files[name].replace(old, new)}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.ele": ELE[: ELE.rindex("4 3 7")], "a.node": NODE}, "Line 9.*5 faces, but 4"),
        ({"a.ele": ELE.replace("2 0", "3 0", 1), "a.node": NODE}, "claims 3 cells, but 2"),
        ({"a.ele": ELE.replace("7 4 8", "7 4 9"), "a.node": NODE}, "Line 14.*no vertex 9"),
        (changed(POLYDIM, "Cell3Ds.csv", ";8;9", ";8;10"), "Cell3Ds.csv: Line 3.*face index 10"),
        (changed(POLYDIM, "Cell3Ds.csv", ";8;9", ";8"), "Line 3.*number of faces"),
        (POLYDIM | {"Cell3Ds.csv": ""}, "Cell3Ds.csv is missing or has no active rows"),
        ({"a.tess": TESS[:-8]}, "truncated"),
        ({"a.tess": TESS.replace("9 10\n", "9 11\n")}, "no face 11"),
        ({"a.tess": TESS.replace("**vertex\n 9", "**vertex\n 8")}, "claims 8 entries"),
        ({"a.foam": ""}, "no folder constant/polyMesh"),
        (
            changed(foam_case(), "constant/polyMesh/boundary", b"nFaces 1", b'nFaces #calc "1"'),
            "#calc",
        ),
        pytest.param(
            changed(foam_case(), "constant/polyMesh/faces", b"(7 4 8)", b"(7 4 9)"),
            "damaged",
            marks=pytest.mark.long,
        ),
        pytest.param(
            changed(foam_case(), "constant/polyMesh/owner", b"1\n1\n)", b""),
            "damaged",
            marks=pytest.mark.long,
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_file_is_refused_with_its_place(comm, folder, files, message):
    with pytest.raises(vemx.MeshError, match=message):
        read(comm, folder, files)


def test_a_tagged_triangle_that_is_no_face_warns(comm, folder):
    with pytest.warns(VemxWarning, match=r"1 surface element that no cell has.*\[-4\]"):
        read(comm, folder, changed(TETGEN, "a.face", "1 3 2", "1 4 5"))


@pytest.mark.long
def test_public_meshes_match_their_manifest_and_pass_the_patch_test(corpus):
    folder = corpus.parent / "meshes3d"
    with open(folder / "MANIFEST.tsv") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert rows
    for row in rows:
        with warnings.catch_warnings(action="ignore", category=VemxWarning):
            mesh = vemx.read_mesh(folder / row["file"], MPI.COMM_WORLD)
        assert mesh.num_cells == int(row["cells"]), row["file"]
        assert np.isclose(mesh.volume, float(row["volume"]), rtol=2e-9, atol=0), row["file"]
        assert np.diff(mesh.arrays()[2]).max() == int(row["max_faces"]), row["file"]
        x = ufl.SpatialCoordinate(mesh)
        for k in (1, 2, 3):
            V = vemx.functionspace(mesh, ("VEM", k))
            u, v, exact = (
                ufl.TrialFunction(V),
                ufl.TestFunction(V),
                (1 + x[0] - 2 * x[1] + x[2] / 2) ** k,
            )
            bc = vemx.dirichletbc(exact, vemx.boundary_dofs(V), V)
            # The same term on both sides keeps the load from being empty for k = 1.
            a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
            L = (exact - ufl.div(ufl.grad(exact))) * v * ufl.dx
            uh = vemx.LinearProblem(a, L, bcs=[bc]).solve()
            assert vemx.errornorm(uh, exact, norm="H1", relative=True) < 1e-7, (row["file"], k)

"""The layouts of MAT-files."""

import numpy as np
import pytest
from scipy.io import savemat

import vemx
from vemx.io.formats import isolation, matlab_arrays
from vemx.parallel import from_root

POINTS = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [2.5, 0.5]])
PADDED = np.array([[1, 2, 3, 4], [2, 5, 3, 0]])


def cell_array(*rows):
    return np.fromiter(rows, dtype=object)[:, None]


CELLS = cell_array(np.uint8([[1, 2, 3, 4]]), np.uint16([[2], [5], [3]]))
LAYOUTS = {
    "mVEM": {"node": POINTS, "elem": CELLS},
    "PolyMesher": {"Node": POINTS, "Element": CELLS.T},
    "Sutton": {"vertices": POINTS, "elements": CELLS, "boundary": [1, 2]},
    "zeros": {"node": POINTS, "elem": PADDED},
    "NaN": {"node": POINTS, "elem": np.where(PADDED, PADDED, np.nan)},
    "columns": {"node": POINTS.T, "elem": PADDED.T},
    "cells in columns": {"node": POINTS, "elem": PADDED.T},
    "struct": {"mesh": {"node": POINTS, "elem": CELLS}},
}
REGION = {
    "coord": POINTS,
    "connectivity": CELLS,
    "id": np.array([[3.0], [4.0]]),
    "connectivity_bc": np.array([[2.0, 1.0], [5.0, 3.0]]),
    "bc_tag": np.array([[7.0, 8.0]]),
}


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Read variables from a sound file, without the cost of a process."""
    monkeypatch.setattr(isolation, "load_isolated", lambda _, path: matlab_arrays.load(path))

    def read(variables):
        savemat(tmp_path / "a.mat", variables)
        return vemx.read_mesh(tmp_path / "a.mat")

    return read


def save_hdf5(path, variables):
    """Version 7.3: HDF5 after a header of 512 bytes, with matrices transposed."""
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables["region"].items():
            if value.dtype == object:
                for i, row in enumerate(value.flat):
                    file[f"#refs#/{i}"] = row.T
                references = [[file[f"#refs#/{i}"].ref for i in range(value.size)]]
                file[f"region/{name}"] = np.array(references, dtype=h5py.ref_dtype)
            else:
                file[f"region/{name}"] = value.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_mesh(read, layout):
    cells, points, _ = read(LAYOUTS[layout]).arrays()
    assert (cells.tolist(), points.tolist()) == ([0, 1, 2, 3, 1, 4, 2], POINTS.tolist())


@pytest.mark.parallel
@pytest.mark.parametrize("save", [savemat, save_hdf5])
def test_a_region_gives_its_tags(comm, folder, save):
    pytest.importorskip("h5py")
    from_root(comm, lambda: save(folder / "a.MAT", {"region": REGION}))
    data = vemx.read_mesh(folder / "a.MAT", comm).polygons.gathered()
    if comm.rank == 0:
        assert data.corners.tolist() == [0, 1, 2, 3, 1, 4, 2]
        assert data.cell_tags.tolist() == [3, 4]
        assert np.maximum(data.edge_tags, 0).tolist() == [7, 0, 0, 0, 0, 8, 0]


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"p": POINTS, "t": PADDED}, r"no mesh among the variables \['p', 't'\]"),
        ({"node": POINTS, "elem": [[0, 1, 2], [1, 4, 2]]}, "Cell 0.*look 0-based"),
        ({"node": POINTS, "elem": [[1, 2, 3.5]]}, "whole numbers"),
        ({"node": "text", "elem": PADDED}, "'node' must hold"),
        (LAYOUTS["mVEM"] | LAYOUTS["struct"], "several meshes"),
    ],
)
def test_other_content_is_refused(read, variables, cause):
    with pytest.raises(ValueError, match=cause):
        read(variables)


@pytest.mark.parallel
def test_a_truncated_file_is_refused(comm, folder):
    path = folder / "a.mat"
    from_root(comm, lambda: savemat(path, LAYOUTS["mVEM"]))
    from_root(comm, lambda: path.write_bytes(path.read_bytes()[:-20]))
    with pytest.raises(ValueError, match="a.mat: .*truncated"):
        vemx.read_mesh(path, comm)

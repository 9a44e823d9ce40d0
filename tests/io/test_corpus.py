"""Public meshes from other codes load as their manifest describes them, and can be solved on."""

import csv
import functools
import warnings

import pytest
from mpi4py import MPI

import vemx

from support import patch_error

pytestmark = [pytest.mark.parallel, pytest.mark.long]


@functools.lru_cache(maxsize=1)
def loaded(corpus, number):
    """A row of the manifest, its mesh, and the warnings. Consecutive cases share them."""
    manifest = (corpus / "MANIFEST.tsv").read_text().splitlines()
    row = list(csv.DictReader(manifest, delimiter="\t"))[number]
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", vemx.VemxWarning)
        mesh = vemx.read_mesh(corpus / row["file"], MPI.COMM_WORLD)
    return row, mesh, [str(w.message) for w in told if issubclass(w.category, vemx.VemxWarning)]


@pytest.mark.parametrize("k", [1, 4, 6], ids="k{}".format)
@pytest.mark.parametrize("number", range(24), ids="mesh{}".format)
def test_a_public_mesh_has_its_cells_and_area_and_passes_the_patch_test(corpus, number, k):
    row, mesh, told = loaded(corpus, number)
    flawed = int(row["clockwise_cells"]) > 0 or float(row["min_edge_over_diameter"]) < 1e-9
    assert ["Repaired" in message for message in told] == [True] * flawed, row["file"]
    assert mesh.num_cells == int(row["cells"]), row["file"]
    assert mesh.area == pytest.approx(float(row["total_area"]), rel=1e-9), row["file"]
    assert patch_error(mesh, k) < 1e-8, row["file"]

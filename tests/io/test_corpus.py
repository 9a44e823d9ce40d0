"""Public meshes from other codes load as their manifest describes them, and can be solved on."""

import csv
import warnings

import pytest

import vemx

from support import patch_error


@pytest.mark.parallel
@pytest.mark.parametrize("number", range(24))
@pytest.mark.long
def test_a_public_mesh_has_its_cells_and_area_and_passes_the_patch_test(comm, corpus, number):
    manifest = (corpus / "MANIFEST.tsv").read_text().splitlines()
    row = list(csv.DictReader(manifest, delimiter="\t"))[number]
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", vemx.VemxWarning)
        mesh = vemx.read_mesh(corpus / row["file"], comm)
    flawed = int(row["clockwise_cells"]) > 0 or float(row["min_edge_over_diameter"]) < 1e-9
    repairs = [
        "Repaired" in str(w.message) for w in told if issubclass(w.category, vemx.VemxWarning)
    ]
    assert repairs == [True] * flawed, row["file"]
    assert mesh.num_cells == int(row["cells"]), row["file"]
    assert mesh.area == pytest.approx(float(row["total_area"]), rel=1e-9), row["file"]
    for k in (1, 4, 6):
        assert patch_error(mesh, k) < 1e-8, (row["file"], k)

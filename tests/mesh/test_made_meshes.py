import pytest
import shapely

import vemx

from support import patch_error

TYPES = ["quadrilateral", "triangle", "hexagon", "nonconvex", "distorted"]
RING = shapely.box(0, 0, 1, 1) - shapely.box(0.3, 0.3, 0.6, 0.6)
MAKERS = {
    **{t: lambda comm, t=t: vemx.create_unit_square(comm, 4, 3, t) for t in TYPES},
    "voronoi": lambda comm: vemx.create_voronoi(comm, 20, RING),
    "refined": lambda comm: vemx.refine(vemx.refine(MAKERS["nonconvex"](comm), [1, 5]), range(9)),
    "agglomerated": lambda comm: vemx.agglomerate(vemx.create_voronoi(comm, 80, RING), 6),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.long
def test_made_meshes_pass_the_patch_test(comm, name):
    assert patch_error(MAKERS[name](comm), 2) < 1e-8

"""The marks that a picture can carry."""

import pytest
import shapely
from matplotlib import pyplot

import vemx


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        ("LINESTRING (0 0, 1 1)", [2]),
        ("MULTILINESTRING ((0 0, 1 1), (0 1, 0.5 0.5, 1 0))", [2, 3]),
        ("GEOMETRYCOLLECTION (POINT (0 0), MULTIPOLYGON (((0 0, 1 0, 0 1, 0 0))))", [1, 4]),
    ],
)
def test_every_kind_of_geometry_is_drawn(comm, text, sizes):
    ax = vemx.plot(vemx.create_unit_square(comm, 2, 2), regions=[shapely.from_wkt(text)])
    assert [len(line.get_xdata()) for line in ax.lines[-len(sizes) :]] == sizes
    pyplot.close(ax.figure)

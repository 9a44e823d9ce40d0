"""Random simple polygons for property-based tests."""

import numpy as np
import shapely
from hypothesis import strategies as st


def _star(rng, count):
    angles = (np.arange(count) + rng.uniform(0.3, 0.7, count)) * 2 * np.pi / count
    return rng.uniform(0.4, 1, (count, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])


def _snake(rng, count):
    """A band along a random walk on a grid, which is seldom star-shaped."""
    steps = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])[rng.integers(4, size=count)]
    band = shapely.LineString(np.cumsum([(0, 0), *steps], axis=0)).buffer(
        0.3, cap_style="square", join_style="mitre"
    )
    return np.array(shapely.Polygon(band.exterior).simplify(1e-9).exterior.coords)[:-1]


@st.composite
def polygons(draw, thinnest=1e-2, snakes=True):
    """Vertices of any orientation, perhaps with hanging nodes, stretched, turned and moved."""
    rng = np.random.default_rng(draw(st.integers(0, 2**31)))
    make = draw(st.sampled_from([_star, _snake] if snakes else [_star]))
    vertices = make(rng, draw(st.integers(3, 9)))
    if draw(st.booleans()):
        vertices = np.insert(vertices, 1, 0.3 * vertices[0] + 0.7 * vertices[1], axis=0)
    if not shapely.LinearRing(vertices).is_ccw:
        vertices = vertices[::-1]
    angle = rng.uniform(0, 2 * np.pi)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    stretched = vertices * (1, draw(st.sampled_from([1, 0.5, thinnest])))
    return (stretched @ turn + rng.uniform(-3, 3, 2)) * draw(st.sampled_from([1e-5, 1, 1e4]))
